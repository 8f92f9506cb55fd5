// Values in the site's own units, and the words and marks that go with them.
import { h, svg } from "./dom.js";
import { live } from "./live.js";

// Those that the site has no choice of.
const FIXED_UNITS = { running: { symbol: "1 = on", size: 1 }, power: { symbol: "kW", size: 1000 } };
export const unit = (kind) =>
  kind === "cost_rate" ? { symbol: `${live.site.currency ?? ""} per hour`.trim(), size: 1 / 3600 } : (FIXED_UNITS[kind] ?? live.site.units[kind]);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

// Where a name such as north_booster_2 may go onto the next line.
export const nameParts = (name) => name.split(/(?<=[-_./ ])/);

export const listing = (names, most = 8) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");

// The digits follow the full scale and not the value, so that a number keeps its shape as it moves.
function amount(kind, value, scale) {
  const { size, symbol } = unit(kind);
  const digits = Math.min(Math.max(2 - Math.floor(Math.log10(scale / size) + 1e-9), 0), 6);
  return `${(Number((value / size).toFixed(digits)) + 0).toFixed(digits)} ${symbol}`;
}

export const level = (value, tank) => amount("length", value, tank.height);
export const flow = (value, link) => amount("flow", value, link.max_flow);

// Far from balance the PI term asks for many times the capacity, a number that tells an operator nothing.
export const wanted = (value, link) =>
  Math.abs(value) > 2 * link.max_flow
    ? `${value < 0 ? "<" : ">"} ${flow(Math.sign(value) * link.max_flow, link)}`
    : flow(value, link);
export const percent = (share) => `${Math.round(share * 100) + 0} %`;
// Tanks that float on one main have one fill between them, which is not any one tank's own.
export const fillOf = (name, now, ending = "") =>
  now.fill != null && (live.site.tanks.get(name).zone === name ? percent(now.fill) + ending : `zone ${percent(now.fill)}`);
export const inUnits = (kind, value, digits = 6) => Number((value / unit(kind).size).toPrecision(digits));
export const exact = (kind, value, digits) => `${inUnits(kind, value, digits)} ${unit(kind).symbol}`;

export function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Number((seconds / 3600).toPrecision(2))} h` : `${Math.round(seconds / 86_400)} d`;
}

const STEADY_SECONDS = 7 * 86_400;

export function outlook(now, short = false) {
  if (now.level == null || now.fill == null) return "";
  if (now.net_inflow == null) return short ? "no trend yet" : "not known yet";
  if (now.time_to_limit == null || now.time_to_limit > STEADY_SECONDS) return "steady";
  const [arrow, limit] = now.net_inflow < 0 ? ["↓", "min"] : ["↑", "max"];
  if (now.time_to_limit < 1) return `${arrow} ${now.net_inflow < 0 ? "falling" : "rising"}${short ? "" : `, ${limit}imum reached`}`;
  return `${arrow} ${duration(now.time_to_limit)}${short ? "" : ` to ${limit}imum`}`;
}

const clocks = new Map();

function clock() {
  const timeZone = live.site?.time_zone ?? undefined;
  // Swedish happens to write dates and times as ISO 8601 does.
  const options = { timeZone, dateStyle: "short", timeStyle: "medium" };
  try {
    if (!clocks.has(timeZone)) clocks.set(timeZone, new Intl.DateTimeFormat("sv-SE", options));
  } catch {
    // A browser that is older than the zone's name shows its own time, rather than no page.
    clocks.set(timeZone, new Intl.DateTimeFormat("sv-SE", { ...options, timeZone: undefined }));
  }
  return clocks.get(timeZone);
}

export const moment = (seconds) => clock().format(seconds * 1000);
export const minute = (seconds) => moment(seconds).slice(0, 16);
export const dayOf = (seconds) => moment(seconds).slice(0, 10);

// The first second of a day, such as "2027-03-28", or of the day after it. It is searched for, as a day may have 23
// or 25 hours, and in some zones no midnight.
export function startOf(day, after = false) {
  let [before, first] = [-2, 3].map((days) => Date.parse(day) / 1000 + days * 86_400);
  while (first - before > 1) {
    const middle = Math.floor((before + first) / 2);
    if (after ? dayOf(middle) > day : dayOf(middle) >= day) first = middle;
    else before = middle;
  }
  return first;
}

export const timeZone = () => clock().resolvedOptions().timeZone;

const SHAPES = {
  high: ["M-9-9h18v18h-18z", "1"],
  medium: ["M0-12L12 9h-24z", "2"],
  low: ["M0-11.5L11.5 0L0 11.5L-11.5 0z", "3"],
};

// Priority is told three ways at once: by colour, by shape and by number.
export function mark(alarm) {
  const [d, number] = SHAPES[alarm.priority];
  const text = svg("text", { y: alarm.priority === "medium" ? 6.5 : 4.5 }, number);
  return svg("g", { class: `mark ${alarm.priority} ${alarm.state}` }, svg("path", { d }), text);
}

export const badge = (alarm) =>
  alarm && svg("svg", { class: "badge", viewBox: "-13 -13 26 26", role: "img", "aria-label": `${alarm.priority} priority` }, mark(alarm));

export const tag = (text, kind = "") => h("span", { class: `tag ${kind}` }, text);

// The tag-outs of a link and of its pumps, each with the name of its pump if it hangs on one of several.
export const tagOuts = (now) => [...now.tags, ...now.pumps.flatMap((pump) => pump.tags.map((one) => ({ ...one, pump: now.pumps.length > 1 && pump.name })))];
export const taggedOut = ({ pump }) => (pump ? `${pump} tagged out` : "Tagged out");
export const tagOutLine = (one) =>
  h("div", { class: "tag-out" }, tag(taggedOut(one), "tagged"), ` by ${one.user} since ${minute(one.since)}`, one.note && [": ", h("q", {}, one.note)]);

export function modeTag(now) {
  if (now.tags.length) return tag("Tagged out", "tagged");
  if (now.mode_lost) return tag("Off, mode lost", "bad");
  if (now.override_left != null) return tag(`Override, ${duration(now.override_left)} left`);
  return now.mode === "auto" ? "Auto" : tag(sentence(now.mode));
}

// Where the setpoint does not tell the flow, a meter still does.
export function sentFlow(now, link) {
  if (now.flow_known) return flow(now.flow, link);
  return now.meter == null ? tag("Unknown", "bad") : h("span", {}, tag("By meter", "spare"), " ", flow(now.meter, link));
}

export const range = ({ low, high }, tank) => `${level(low, tank).split(" ")[0]}–${level(high, tank)}`;
export const timeLeft = ({ seconds_left }) => seconds_left != null && `${duration(seconds_left)} left`;

// An estimate never appears as a bare number.
export function readLevel(now, tank) {
  if (now.estimate) return h("span", { class: "estimate" }, tag("Estimated", "guess"), " ", h("span", {}, range(now.estimate, tank)));
  if (now.level == null) return tag("No reading", "bad");
  return now.on_backup ? h("span", {}, tag("Backup", "spare"), " ", level(now.level, tank)) : level(now.level, tank);
}

export const activeSwitch = (now) => (now.low_switch && "low switch") || (now.high_switch && "high switch");
export const offDoesNotBind = (names) =>
  `“Off” does not bind a device that is on its own. If the service stops or loses touch with it, the fallback will run ${listing(names)}. Isolate the equipment on site before anyone works on it.`;
// A bare "8 ft" would be taken for a level, which it is under neither balance.
export const targetMeaning = () =>
  ({ fill: "of the way from minimum to maximum", level: "above each tank's minimum", head: "as the elevation of the water surface" })[live.site.balance];
export const targetTitle = () => ({ fill: "source target", level: "target above min", head: "target head" })[live.site.balance];
// Only a stop does not wait for the next cycle.
export const nextCycle = () => (live.site?.period > 1 ? ` It takes effect with the next cycle, within ${duration(live.site.period)}.` : "");
export const nextTarget = (now) => now.next && `${exact("target", now.next.target)} from ${now.next.time}`;

export function route(link) {
  return `${link.tail} ${link.kind === "two_way" ? "↔" : "→"} ${link.head}`;
}
