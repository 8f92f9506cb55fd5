// The hours ahead as strips on one time axis: a strip for each tariff, planned link and tank.
// What is expected is hatched or dashed. The only solid mark is a tank's measured level, at the left edge.
import { fill, h, svg } from "./dom.js";
import * as format from "./format.js";
import { live } from "./live.js";
import { timeTicks } from "./time_ticks.js";

const MOST_STRIPS = 60; // of each kind; the search finds the others
const [WIDE, HIGH] = [1000, 100]; // a strip's own coordinates, which are stretched to its box

const number = (value, options) => new Intl.NumberFormat("en", { useGrouping: false, ...options }).format(value + 0);
export const energy = (joules) => `${number(joules / 3.6e6, { maximumFractionDigits: joules < 3.6e8 ? 1 : 0 })} kWh`;
export const money = (sum, isPrice = false) =>
  `${number(sum, isPrice ? { maximumSignificantDigits: 4 } : { minimumFractionDigits: 2, maximumFractionDigits: 2 })} ${live.site.currency ?? ""}`.trim();

const slotAt = (times, time) => Math.min(Math.max(times.findLastIndex((edge) => edge <= time), 0), times.length - 2);
const heights = (low, high) => (value) => (HIGH * (high - value)) / (high - low || 1);
const stairs = (times, values, x, y) => values.map((value, n) => `${n ? "L" : "M"}${x(times[n])} ${y(value)}H${x(times[n + 1])}`).join("");
const rule = (kind, y) => svg("path", { class: kind, d: `M0 ${y}H${WIDE}` });
const note = (words, y, side = "") => h("span", { class: `note ${side}`, style: `top: ${y}%` }, words);

// The dearer an hour, the darker it is, so that one sees what the pumping avoids.
function shading({ times, prices }, x) {
  const [least, most] = [Math.min(...prices), Math.max(...prices)];
  return prices.map((price, n) => price > least &&
    svg("rect", { class: "dear", x: x(times[n]), width: x(times[n + 1]) - x(times[n]), height: HIGH, opacity: (price - least) / (most - least) }));
}

function priceStrip(name, tariff, x) {
  const { times, prices } = tariff;
  const [least, most] = [Math.min(...prices), Math.max(...prices)];
  const [low, high] = [Math.min(least, 0), Math.max(most, 0)];
  const y = heights(low - 0.05 * (high - low), high + 0.1 * (high - low));
  return {
    name, kind: "price", about: `${least < most ? `${number(least, { maximumSignificantDigits: 4 })} to ` : ""}${money(most, true)}/kWh`,
    marks: [...shading(tariff, x), rule("zero", y(0)), svg("path", { class: "price", d: stairs(times, prices, x, y) })],
    at: (time) => `${money(prices[slotAt(times, time)], true)}/kWh`,
  };
}

function linkStrip(name, { flows, tariff }, plan, x) {
  const link = live.site.links.get(name);
  const y = heights(flows.some((flow) => flow < 0) ? -1.1 * link.max_flow : 0, 1.1 * link.max_flow);
  const outline = `${stairs(plan.times, flows, x, y)}V${y(0)}H0z`;
  const corners = plan.times.flatMap((time, n) => [n ? flows[n - 1] : 0, flows[n] ?? 0].map((flow) => `${x(time) / 10}% ${y(flow)}%`));
  const [tagged] = format.tagOuts(live.state.links.get(name));
  return {
    name, kind: "pumping", about: tagged ? format.tag(format.taggedOut(tagged), "tagged") : `0 to ${format.flow(link.max_flow, link)}`,
    marks: [...(tariff == null ? [] : shading(plan.tariffs[tariff], x)), svg("path", { class: "planned", d: outline })],
    over: [h("span", { class: "hatch", style: `clip-path: polygon(${corners.join(",")})` })],
    at: (time) => `planned ${format.flow(flows[slotAt(plan.times, time)], link)}`,
  };
}

function tankStrip(name, { levels }, { times }, x) {
  const [tank, now] = [live.site.tanks.get(name), live.state.tanks.get(name)];
  const known = [tank.min_level, tank.max_level, now.level, ...levels].filter((level) => level != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const y = heights(low - 0.06 * (high - low), high + 0.06 * (high - low));
  const line = levels.map((level, n) => (level == null ? "" : `${levels[n - 1] == null ? "M" : "L"}${x(times[n])} ${y(level)}`)).join("");
  const hasReserve = tank.reserve_level > tank.min_level;
  const reserve = hasReserve && svg("rect", { class: "reserve", width: WIDE, y: y(tank.reserve_level), height: y(tank.min_level) - y(tank.reserve_level) });
  const measured = now.level == null ? format.readLevel(now, tank) : h("span", { class: "value" }, `now ${format.level(now.level, tank)}`);
  return {
    name, kind: "level", about: measured,
    marks: [reserve, rule("limit-line", y(tank.min_level)), rule("limit-line", y(tank.max_level)), svg("path", { class: "expected-level", d: line })],
    over: [
      note(`max ${format.level(tank.max_level, tank)}`, y(tank.max_level), "under"), note(`min ${format.level(tank.min_level, tank)}`, y(tank.min_level)),
      hasReserve && note(`reserve ${format.level(tank.reserve_level, tank)}`, y(tank.reserve_level), "left"),
      now.level != null && h("span", { class: "measured", style: `top: ${y(now.level)}%` }),
    ],
    at(time) {
      const n = slotAt(times, time);
      if (levels[n] == null || levels[n + 1] == null) return "not known";
      return `expected ${format.level(levels[n] + ((levels[n + 1] - levels[n]) * (time - times[n])) / (times[n + 1] - times[n]), tank)}`;
    },
  };
}

let strips = [];
let span = [0, 1];
let pointed = null; // a share of the way along the axis

function showPointed(host) {
  const time = pointed != null && span[0] + pointed * (span[1] - span[0]);
  host.style.setProperty("--pointed", `${100 * (pointed ?? -1)}%`);
  host.classList.toggle("pointing", pointed != null);
  host.querySelectorAll(".readout").forEach((readout, n) => fill(readout, time && `${format.minute(time).slice(11)}: ${strips[n].at(time)}`));
}

export function drawPlan(host, plan, isFound) {
  span = [plan.time, Math.max(...Object.values(plan.tariffs).map(({ times }) => times.at(-1)))];
  const x = (time) => Number(((WIDE * (time - span[0])) / (span[1] - span[0])).toFixed(2));
  const ticks = timeTicks(...span, (host.clientWidth * (innerWidth > 760 ? 0.8 : 1)) / 50).map((time) => [time, format.minute(time)]);
  const grid = ticks.map(([time]) => `M${x(time)} 0V${HIGH}`).join("");
  const axis = () => h("div", { class: "time-axis" }, ticks.map(([time, words], n) =>
    h("span", { style: `left: ${x(time) / 10}%` }, words.slice(11), h("br"), words.slice(0, 10) !== ticks[n - 1]?.[1].slice(0, 10) && words.slice(5, 10))));
  const row = ({ name, kind, about, marks, over = [] }) =>
    h("div", { class: `strip-row ${kind}` },
      h("div", { class: "about" }, h("b", {}, name), h("span", { class: "soft usual" }, about), h("span", { class: "readout" })),
      h("div", { class: "plot" }, svg("svg", { viewBox: `0 0 ${WIDE} ${HIGH}`, preserveAspectRatio: "none" }, svg("path", { class: "grid", d: grid }), marks), over));

  const planned = plan.made_at != null;
  const groups = [
    ["Prices", "Darker hours are dearer.", Object.entries(plan.tariffs), (name, tariff) => priceStrip(name, tariff, x)],
    planned && ["Planned pumping", "It is a plan, and not a record.", Object.entries(plan.links).filter(([name]) => isFound(name)), (name, link) => linkStrip(name, link, plan, x)],
    planned && ["Expected levels", "The dashed line is expected. Only the dot is measured.", Object.entries(plan.tanks).filter(([name]) => isFound(name)), (name, tank) => tankStrip(name, tank, plan, x)],
  ].filter((group) => group && group[2].length).map(([title, words, all, make]) => ({ title, words, left: all.length - MOST_STRIPS, made: all.slice(0, MOST_STRIPS).map((entry) => make(...entry)) }));
  strips = groups.flatMap(({ made }) => made);
  host.replaceChildren(
    ...groups.map(({ title, words, left, made }) =>
      h("div", { role: "group", "aria-label": title },
        h("div", { class: "strip-head" }, h("h2", {}, title, " ", h("span", { class: "soft" }, words)), axis()),
        made.map(row), left > 0 && h("p", { class: "legend" }, `${left} more: search for them.`))),
    h("p", { class: "legend" }, `Point at a strip to read its values. Times are ${format.timeZone()}.`),
  );
  host.onpointermove = host.onpointerdown = (event) => {
    const { left, width } = host.querySelector(".plot").getBoundingClientRect();
    pointed = event.x >= left && event.x <= left + width ? (event.x - left) / width : null;
    showPointed(host);
  };
  host.onpointerleave = (event) => event.pointerType === "mouse" && ((pointed = null), showPointed(host));
  showPointed(host);
}
