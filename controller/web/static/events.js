// The events page: alarms, and who changed what.
import { csvLink } from "./csv_link.js";
import { $, h } from "./dom.js";
import { moment, sentence } from "./format.js";
import { request } from "./live.js";
import { table } from "./table.js";

const PAGE = 100;
const REFRESH_MS = 2000;

const list = table({
  key: (event) => event.id,
  page: Infinity,
  columns: [
    { title: "Time", class: "tight soft", cell: (event) => moment(event.time) },
    { title: "Kind", class: "tight", cell: (event) => sentence(event.kind) },
    { title: "Where", class: "tight", cell: (event) => event.subject && h("b", {}, event.subject) },
    { title: "What", class: "message", cell: (event) => [event.message, event.note && h("div", { class: "soft" }, `Note: ${event.note}`)] },
    { title: "By", class: "tight", label: true, cell: (event) => event.user },
  ],
});

const pointCsv = csvLink($("event-csv"));

let events = [];
let loadedAt = -Infinity;
let asked = 0;

async function load(before) {
  const mine = ++asked;
  const query = new URLSearchParams({ search: $("find-event").value.trim() });
  if ($("event-kind").value) query.set("kind", $("event-kind").value);
  pointCsv(`events.csv?${query}`);
  loadedAt = Infinity;
  let page = [];
  let whenEmpty = "No events found.";
  try {
    page = await request(`events?${query}&limit=${PAGE}${before ? `&before=${before}` : ""}`);
  } catch (failure) {
    whenEmpty = `${sentence(failure.message)}.`;
  }
  if (mine !== asked) return;
  events = before ? [...events, ...page] : page;
  loadedAt = before ? Infinity : performance.now(); // someone reading back is not pulled to the top
  list.update(events, whenEmpty);
  $("older").hidden = page.length < PAGE;
}

export function showEvents(arrived) {
  if (arrived || performance.now() - loadedAt > REFRESH_MS) load();
}

$("event-table").append(list.element);
$("find-event").oninput = $("event-kind").onchange = () => load();
$("older").onclick = () => load(events.at(-1).id);
