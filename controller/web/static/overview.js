// The overview page: the diagram and the tables, with one search for both.
import { $, h } from "./dom.js";
import * as format from "./format.js";
import { alarmsOn, devicesOf, isOnePump, live } from "./live.js";
import { openPanel, showPanel } from "./panel.js";
import { pictureIsOpen, showPicture } from "./picture.js";
import { table } from "./table.js";
import { setBy, signature } from "./tags.js";

const MOST_IN_FILE_ORDER = 64;

const nameColumn = (kind) => ({
  title: "Name", class: "key",
  cell: ({ name, alarm }) => [format.badge(alarm), h("button", { class: "name", onclick: () => openPanel(kind, name) }, name)],
});
const number = (title, cell) => ({ title, class: "number value", label: true, cell });

function bar({ given, now }) {
  if (now.level == null && !now.estimate) return "";
  const share = (level) => `${Math.min(Math.max((100 * level) / given.height, 0), 100).toFixed(1)}%`;
  const limits = [given.min_level, given.max_level].map((level) => h("i", { style: `left: ${share(level)}` }));
  const water = now.estimate
    ? h("span", { class: "range", style: `left: ${share(now.estimate.low)}; right: ${share(given.height - now.estimate.high)}` })
    : h("span", { style: `width: ${share(now.level)}` });
  return h("span", { class: "bar" }, water, limits);
}

const sentences = (...parts) => parts.filter(Boolean).map(format.sentence).join(". ");

function tankRemarks({ now }) {
  const left = now.estimate && format.timeLeft(now.estimate);
  const active = format.activeSwitch(now);
  return sentences(now.problem, left && `the estimate has ${left}`, active && `the ${active} is active`, format.outlook(now));
}

function linkRemarks({ given, now }) {
  const toldAlready = isOnePump(now) && !now.flow_known;
  const faults = now.pumps.filter((pump) => pump.fault && !toldAlready).map((pump) => pump.name);
  const hold = format.tagOuts(now).length ? "A tag" : now.mode === "off" && "“Off”";
  const fallback = given.has_fallback && hold && `${hold} does not bind its device when that is on its own`;
  const by = now.mode === "off" && setBy(now);
  const remarks = sentences(now.cause, faults.length > 0 && `pump fault: ${isOnePump(now) ? now.pumps[0].fault : format.listing(faults)}`, fallback);
  return [...format.tagOuts(now).map(format.tagOutLine), by?.note && h("div", {}, signature(by, "Switched off")), remarks];
}

const key = (item) => item.name;
const tanks = table({
  title: "Tanks", key,
  columns: [
    nameColumn("tank"),
    number("Level", ({ given, now }) => format.readLevel(now, given)),
    { title: "Against limits", cell: bar },
    number("Fill", ({ name, now }) => format.fillOf(name, now)),
    { title: "At this rate", class: "wide value", cell: tankRemarks },
  ],
});
const links = table({
  title: "Links", key,
  columns: [
    nameColumn("link"),
    { title: "Route", class: "soft message", cell: ({ given }) => format.route(given) },
    { title: "Mode", class: "tight", cell: ({ now }) => format.modeTag(now) },
    number("Wanted", ({ given, now }) => format.wanted(now.wanted, given)),
    number("Sent", ({ given, now }) => format.sentFlow(now, given)),
    { title: "Why they differ", class: "wide message", cell: linkRemarks },
  ],
});
const sources = table({
  title: "Sources", key,
  columns: [
    nameColumn("source"),
    number("Target", ({ now }) => format.exact("target", now.target)),
    { title: "", class: "soft message", cell: format.targetMeaning },
    { title: "Next by the calendar", class: "wide", label: true, cell: ({ now }) => format.nextTarget(now) },
  ],
});

const abnormal = ({ alarm, now }) =>
  Boolean(alarm || now.problem || format.activeSwitch(now) || now.pumps?.some((pump) => pump.fault) ||
    (now.mode && (now.mode !== "auto" || format.tagOuts(now).length || !now.flow_known || now.cause?.startsWith("stopped"))));

const sought = () => $("find").value.trim().toLowerCase();

function items(kind) {
  const words = sought();
  const matches = ({ name, given }) => [name, given.tail, given.head, given.zone, ...devicesOf(given)].some((word) => word?.toLowerCase().includes(words));
  const all = [...live.site[`${kind}s`]].map(([name, given]) => ({
    name, given, now: live.state[`${kind}s`].get(name), alarm: alarmsOn(kind, name)[0],
  }));
  const found = all.filter((item) => matches(item) && (!$("only-abnormal").checked || abnormal(item)));
  // Trouble in the 900th row would go unseen.
  return pictureIsOpen() && all.length <= MOST_IN_FILE_ORDER ? found : found.sort((a, b) => abnormal(b) - abnormal(a));
}

// For the diagram: 0 for a thing that the tables leave out, and more the better its own name matches.
function finder(found) {
  const words = sought();
  if (!words && !$("only-abnormal").checked) return null;
  const names = Object.fromEntries(Object.entries(found).map(([kind, some]) => [kind, new Set(some.map(key))]));
  return (kind, name) => (names[kind].has(name) ? 1 + name.toLowerCase().includes(words) + (name.toLowerCase() === words) : 0);
}

function refresh(step) {
  const found = { tank: items("tank"), link: items("link"), source: items("source") };
  showPicture(finder(found), step);
  const whenEmpty = $("only-abnormal").checked ? "None is abnormal." : "None found.";
  tanks.update(found.tank, whenEmpty);
  links.update(found.link, whenEmpty);
  sources.update(found.source, "");
  sources.element.hidden = !found.source.length;
  showPanel();
}

export const showOverview = () => refresh();

$("tables").append(h("div", {}, sources.element, tanks.element), links.element);
$("find").oninput = $("only-abnormal").onchange = () => refresh(0);
$("find").onkeydown = (event) => {
  if (event.key === "Enter") refresh(event.shiftKey ? -1 : 1);
};
$("picture").ontoggle = () => live.state && refresh();
