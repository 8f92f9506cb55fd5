// The reports page. The service writes a report; this page chooses one, and shows it under its own styles.
import { $, fill, h } from "./dom.js";
import { moment, sentence } from "./format.js";
import { live } from "./live.js";

const sheet = h("div", { id: "report", class: "card" });
const view = sheet.attachShadow({ mode: "open" });
const day = h("input", { type: "date", min: "1971-01-01", required: true, "aria-label": "A day in the report", onchange: () => day.reportValidity() && choose(day.value) });
const spans = ["Day", "Month"].map((name) => h("button", { onclick: () => choose(day.value || yesterday(), name === "Month") }, name));
const print = h("button", { onclick: () => window.print() }, "Print");
const csv = h("a", { class: "button", download: true }, "Export CSV");
const note = h("p", { class: "empty", role: "status" });

let monthly = false;
let asked = 0;

// Dates are counted in UTC, where every day has 24 hours.
function shifted(date, by, months = false) {
  const moved = new Date(`${months ? `${date.slice(0, 7)}-01` : date}T00:00Z`);
  if (months) moved.setUTCMonth(moved.getUTCMonth() + by);
  else moved.setUTCDate(moved.getUTCDate() + by);
  return moved.toISOString().slice(0, 10);
}

const today = () => moment(live.state.time).slice(0, 10);
const yesterday = () => shifted(today(), -1);

function choose(date, asMonth = monthly) {
  day.value = date;
  location.hash = `reports?period=${asMonth ? date.slice(0, 7) : date}`;
}

const step = (by, text, label) => h("button", { "aria-label": label, onclick: () => choose(shifted(day.value || yesterday(), by, monthly)) }, text);

function say(text) {
  fill(note, text);
  note.hidden = !text;
  sheet.hidden = print.disabled = csv.hidden = Boolean(text);
}

async function load() {
  const mine = ++asked;
  const period = new URLSearchParams(location.hash.split("?")[1]).get("period") ?? yesterday();
  monthly = period.length === 7;
  if (!day.value.startsWith(period)) day.value = monthly ? `${period}-01` : period;
  spans.forEach((button, n) => (button.ariaPressed = monthly === (n === 1)));
  const query = new URLSearchParams({ period });
  csv.href = `api/v1/report.csv?${query}`;
  say("Making the report…");
  let response;
  let text;
  try {
    response = await fetch(`api/v1/report.html?${query}`);
    text = response.ok ? await response.text() : (await response.json()).detail;
  } catch {
    [response, text] = [{ ok: false }, "no answer from the service"];
  }
  if (mine !== asked) return;
  if (!response.ok) return say(`${sentence(text)}.`);
  view.replaceChildren(...new DOMParser().parseFromString(text, "text/html").querySelectorAll("style, article"));
  say("");
}

export function showReports(arrived) {
  if (arrived) load();
}

$("reports").append(
  h(
    "div", { class: "tools" },
    h("div", { class: "segments", role: "group", "aria-label": "Length of the report" }, spans),
    h("div", { class: "segments" }, step(-1, "‹", "Earlier"), day, step(1, "›", "Later")),
    print, csv,
  ),
  note, sheet,
);
