// The trends page: which series, over what time. The choice is kept in the address, so it can be bookmarked.
import { drawChart } from "./chart.js";
import { csvLink } from "./csv_link.js";
import { $, checkbox, fill, h, toast } from "./dom.js";
import { dayOf, sentence, startOf, timeZone } from "./format.js";
import { live, request } from "./live.js";

const SPANS = { "5 min": 300, "1 h": 3600, "8 h": 28_800, "24 h": 86_400, "7 d": 604_800, "30 d": 2_592_000 };
const MOST_CHOSEN = 24;
const MOST_LISTED = 200;
const OF_AN_ESTIMATE = ["estimate", "estimate_low", "estimate_high", "estimate_left"];

const pointCsv = csvLink($("trend-csv"));
const DAYS = [$("first-day"), $("last-day")];

let chosen = null;
let span = null;
let zoom = null;
let listedFor = null;
let dueAt = 0;
let asked = 0;
let dragging = false;

function offered() {
  const { tanks, links, sources } = live.site;
  const linksThat = (test) => [...links].filter(([, link]) => test(link)).map(([name]) => name);
  const pumps = [...live.state.links].flatMap(([name, now]) => now.pumps.map((pump) => `${name}/${pump.name}`));
  return [
    ["Levels", "level", [...tanks.keys()]],
    ["Flows sent", "flow", [...links.keys()]],
    ["Flows measured", "meter", linksThat((link) => link.metered)],
    ["Targets", "target", [...sources.keys()]],
    ["Pumps running", "running", pumps],
    ["Power", "power", linksThat((link) => link.has_power)],
    ["Cost", "cost_rate", linksThat((link) => link.has_power && link.tariff != null)],
  ];
}

// A level brings its estimate along, so that a chart does not go blank just when it matters.
function withEstimate(series) {
  const name = series.startsWith("level:") && series.slice("level:".length);
  return [series, ...(live.site.tanks.get(name)?.may_be_estimated ? OF_AN_ESTIMATE.map((kind) => `${kind}:${name}`) : [])];
}

function choose(series, box) {
  if (box.checked && chosen.size >= MOST_CHOSEN) {
    box.checked = false;
    return toast(`A chart takes ${MOST_CHOSEN} series at most.`);
  }
  chosen[box.checked ? "add" : "delete"](series);
  load();
}

function listSeries() {
  const sought = $("find-series").value.trim().toLowerCase();
  const clear = h("button", { onclick: () => (chosen.clear(), listSeries(), load()) }, "Untick all");
  const groups = offered().flatMap(([title, kind, names]) => {
    const found = names.filter((name) => name.toLowerCase().includes(sought));
    const boxes = found.slice(0, MOST_LISTED).map((name) =>
      checkbox(name, { checked: chosen.has(`${kind}:${name}`), onchange: (event) => choose(`${kind}:${name}`, event.target) }));
    const rest = found.length > MOST_LISTED ? [h("p", { class: "soft" }, `${found.length - MOST_LISTED} more: search for them`)] : [];
    return found.length ? [h("h3", {}, title), ...boxes, ...rest] : [];
  });
  $("series").replaceChildren(clear, ...groups);
}

function say(message) {
  fill($("no-chart"), message);
  $("no-chart").hidden = !message;
  $("chart").hidden = Boolean(message);
}

function show(range) {
  zoom = range;
  load();
}

// Whole days of the site's calendar. Each end pushes the other along, and one day is followed by one day.
function chooseDays({ target }) {
  if (!target.value || !target.validity.valid) return;
  const [first, last] = DAYS;
  const oneDay = target === first && (!zoom || dayOf(zoom[0]) === last.value);
  if (oneDay || !first.value || !last.value || first.value > last.value) first.value = last.value = target.value;
  show([startOf(first.value), startOf(last.value, true)]);
}

async function load() {
  const mine = ++asked;
  const series = [...chosen].map((one) => ["series", one]);
  const [start, end] = zoom ?? [live.state.time - span, live.state.time];
  const query = new URLSearchParams([...[...chosen].flatMap(withEstimate).map((one) => ["series", one]), ["start", start], ["end", end]]);
  const every = end - start <= 86_401 + 3600 ? "sample" : end - start <= 604_801 + 3600 ? "minute" : "quarter_hour";
  history.replaceState(null, "", `#trends?${new URLSearchParams([...series, ...(zoom ? [["start", start], ["end", end]] : [["span", span]])])}`);
  pointCsv(`trends.csv?${query}&every=${every}`);
  DAYS.forEach((input, n) => input === document.activeElement || (input.value = zoom ? dayOf([start, end - 0.001][n]) : ""));
  [...$("spans").children].forEach((button) => button.setAttribute("aria-pressed", !zoom && Number(button.value) === span));
  const past = zoom && end < live.state.time;
  fill($("trend-note"), `${past ? "This is the past, and does not update. Choose a span to go back to the present." : "Drag across the chart to zoom."} Times are ${timeZone()}.`);
  dueAt = Infinity;
  if (!chosen.size) return say("Tick a series to see its trend.");
  try {
    const trend = await request(`trends?${query}&points=${Math.min(Math.max(innerWidth >> 1, 300), 1000)}`);
    if (mine !== asked) return;
    say("");
    await drawChart($("chart"), trend, show, $("show-limits").checked);
  } catch (failure) {
    if (mine === asked) say(`${sentence(failure.message)}.`);
  }
  if (mine === asked && !past) dueAt = performance.now() + Math.min(Math.max(end - start, 3000), 60_000);
}

export function showTrends(arrived) {
  if (arrived) {
    const wanted = new URLSearchParams(location.hash.split("?")[1]);
    const firsts = offered().slice(0, 2).flatMap(([, kind, names]) => names.slice(0, kind === "level" ? 5 : 3).map((name) => `${kind}:${name}`));
    chosen = wanted.has("series") ? new Set(wanted.getAll("series")) : (chosen ?? new Set(firsts));
    span = Object.values(SPANS).find((seconds) => seconds === Number(wanted.get("span"))) ?? span ?? (live.site.period < 1 ? 300 : 3600);
    const range = ["start", "end"].map((key) => Number(wanted.get(key)));
    zoom = range[0] > 0 && range[0] < range[1] && range[1] < 1e10 ? range : null;
  }
  if (arrived || listedFor !== live.site) listSeries();
  listedFor = live.site;
  if (arrived || (performance.now() > dueAt && !dragging && live.link === "live")) load();
}

$("spans").append(...Object.entries(SPANS).map(([label, value]) => h("button", { value, onclick: () => ((span = value), show(null)) }, label)));
DAYS.forEach((input) => (input.onchange = chooseDays));
$("show-limits").onchange = load;
$("find-series").oninput = listSeries;
$("chart").onpointerdown = () => (dragging = true);
for (const ending of ["pointerup", "pointercancel"]) addEventListener(ending, () => (dragging = false));
