// The plan's page: what each pump does now and why, and the prices, pumping and levels that are expected.
import { $, fill, h } from "./dom.js";
import * as format from "./format.js";
import { live, request } from "./live.js";
import { drawPlan, energy, money } from "./plan_chart.js";
import { table } from "./table.js";

const REFRESH_MS = 3000;

const notice = h("p", { class: "caution", role: "status" });
const totals = h("div", { class: "card totals" });
const chart = h("div", { id: "plan-chart", class: "card" });
const find = h("input", { type: "search", placeholder: "Find by name", "aria-label": "Find in the plan", oninput: () => draw() });
const tools = h("div", { class: "tools" }, find);

let plan = null;
let failure = "";
let askedAt = -Infinity;

const expected = (title, cell) => ({ title, class: "number expected", label: true, cell });
const reasons = table({
  title: "Now", key: ({ name }) => name, page: 20,
  columns: [
    { title: "Link", class: "key", cell: ({ name }) => h("b", {}, name) },
    { title: "Mode", class: "tight", cell: ({ now }) => format.modeTag(now) },
    { title: "Why", class: "message value", cell: ({ now, reason }) => [...format.tagOuts(now).map(format.tagOutLine), `${format.sentence(reason)}.`] },
    expected("Expected energy", (link) => link.energy != null && energy(link.energy)),
    expected("Expected cost", (link) => link.cost != null && money(link.cost)),
  ],
});

function notices() {
  if (failure) return [`${format.sentence(failure)}.`];
  if (!plan) return [];
  return [
    plan.observing && "Observing only. This is what the plan would do if Stillwell had the pumps. Nothing is sent to them, so the real levels will differ.",
    plan.problem && `There is no plan: ${plan.problem}.`,
    ...plan.shortfalls.map((words) => `${format.sentence(words)}.`),
    ...Object.entries(plan.tariffs).map(([, { problem }]) => problem && `No day-ahead prices: ${problem}.`),
  ].filter(Boolean);
}

function showTotals() {
  const figure = (title, value) => h("div", {}, h("span", { class: "soft" }, title), h("b", { class: "expected" }, value));
  const hours = Math.round((plan.times.at(-1) - plan.time) / 3600);
  fill(
    totals, figure(`Expected cost, next ${hours} h`, money(plan.cost)), figure("Expected energy", energy(plan.energy)),
    plan.energy > 0 && figure("Expected mean price", `${money((plan.cost / plan.energy) * 3.6e6, true)}/kWh`),
    h("p", { class: "soft" }, `Planned at ${format.minute(plan.made_at)}.${plan.has_peak_charge ? " The cost leaves out the charge on the month's peak." : ""}`),
  );
}

function draw() {
  // After a reload, names in the plan and in the site may differ for a moment.
  const shown = plan?.revision === live.site.revision && !failure;
  fill(notice, notices().map((words) => h("span", {}, words)));
  notice.hidden = !notice.hasChildNodes();
  reasons.element.hidden = chart.hidden = !shown;
  totals.hidden = !shown || plan.made_at == null;
  tools.hidden = !shown || live.site.tanks.size + live.site.links.size <= 20;
  if (!shown) return;
  const isFound = (name) => tools.hidden || name.toLowerCase().includes(find.value.trim().toLowerCase());
  const links = Object.entries(plan.links).filter(([name]) => isFound(name));
  reasons.update(links.map(([name, link]) => ({ ...link, name, now: live.state.links.get(name) })), "None found.");
  if (!totals.hidden) showTotals();
  drawPlan(chart, plan, isFound);
}

async function load() {
  askedAt = Infinity;
  try {
    [plan, failure] = [await request("plan", null, 10_000), ""];
  } catch (error) {
    failure = `the plan cannot be shown: ${error.message}`;
  }
  askedAt = performance.now();
  draw();
}

export const isPlanned = () => [...(live.site?.links.values() ?? [])].some((link) => link.tariff != null);

export function showPlan(arrived) {
  if (arrived) plan = null;
  if (askedAt < Infinity && live.link === "live" && (plan?.revision !== live.site.revision || performance.now() - askedAt > REFRESH_MS)) load();
  if (arrived || plan?.revision !== live.site.revision) draw();
}

addEventListener("resize", () => $("plan").hidden || draw());
$("plan").append(notice, totals, tools, reasons.element, chart);
