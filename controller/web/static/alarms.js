// The alarms page.
import { atOnce, command } from "./dialogs.js";
import { $, field, h } from "./dom.js";
import { badge, count, moment, sentence } from "./format.js";
import { live } from "./live.js";
import { table } from "./table.js";

const MOST_AT_ONCE = 500; // to fit in a request
const STATES = { unacknowledged: "Active, new", acknowledged: "Active, acknowledged", cleared: "Cleared", normal: "Cleared" };
const SHELVES = { "15 minutes": 900, "1 hour": 3600, "4 hours": 14_400, "8 hours": 28_800, "24 hours": 86_400 };

const named = ({ kind, subject }) => ({ kind, subject });
export const unshelved = () => live.state.alarms.filter((alarm) => alarm.shelved_until == null);
const waiting = () => unshelved().filter((alarm) => alarm.state !== "acknowledged");

const acknowledge = (alarms) =>
  atOnce("alarms/acknowledge", { alarms: alarms.slice(0, MOST_AT_ONCE).map(named) }, `Acknowledged ${count(Math.min(alarms.length, MOST_AT_ONCE), "alarm")}`);

function shelve(alarm) {
  const time = h("select", {}, Object.entries(SHELVES).map(([label, value]) => h("option", { value, selected: value === 3600 }, label)));
  return command({
    title: `Shelve this alarm${alarm.subject && ` on ${alarm.subject}`}?`, button: "Shelve", done: "Alarm shelved",
    text: "It calls for nobody until the time is up, and then sounds again if it still stands. Control is not affected.",
    path: "alarms/shelve", body: () => ({ ...named(alarm), seconds: Number(time.value) }), extra: [field("For", time)],
  });
}

const button = (label, onclick) => h("button", { onclick }, label);
const list = (title, when, actions) =>
  table({
    title,
    key: (alarm) => `${alarm.kind}:${alarm.subject}`,
    columns: [
      { title: "Priority", class: "tight", cell: (alarm) => [badge(alarm), sentence(alarm.priority)] },
      { title: "Where", class: "tight", cell: (alarm) => h("b", {}, alarm.subject || "Service") },
      { title: "What", class: "message", cell: (alarm) => alarm.message },
      { title: "State", class: "tight", cell: (alarm) => h(alarm.state === "unacknowledged" ? "b" : "span", {}, STATES[alarm.state]) },
      { class: "tight soft", label: true, ...when },
      { title: "", class: "actions", cell: actions },
    ],
  });

const standing = list(null, { title: "Raised", cell: (alarm) => moment(alarm.raised_at) }, (alarm) => [
  alarm.state !== "acknowledged" && button("Acknowledge", () => acknowledge([alarm])),
  button("Shelve", () => shelve(alarm)),
]);
const shelved = list("Shelved", { title: "Until", cell: (alarm) => moment(alarm.shelved_until) }, (alarm) =>
  button("Unshelve", () => atOnce("alarms/unshelve", named(alarm), "Alarm unshelved")));

export function showAlarms() {
  standing.update(unshelved(), "No alarms. Past ones are under Events.");
  const hidden = live.state.alarms.filter((alarm) => alarm.shelved_until != null);
  shelved.update(hidden, "");
  shelved.element.hidden = !hidden.length;
  $("acknowledge-all").disabled = !waiting().length;
}

$("alarm-tables").append(standing.element, shelved.element);
$("acknowledge-all").onclick = () => acknowledge(waiting());
