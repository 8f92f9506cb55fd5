// The alarms page.
import { atOnce, command } from "./dialogs.js";
import { $, field, h } from "./dom.js";
import { badge, count, listing, moment, sentence } from "./format.js";
import { isStandby, isUnattended, live } from "./live.js";
import { table } from "./table.js";

const MOST_AT_ONCE = 500; // to fit in a request
const STATES = { unacknowledged: "Active, new", acknowledged: "Active, acknowledged", cleared: "Cleared", normal: "Cleared" };
const SHELVES = { "15 minutes": 900, "1 hour": 3600, "4 hours": 14_400, "8 hours": 28_800, "24 hours": 86_400 };

const named = ({ kind, subject }) => ({ kind, subject });
export const unshelved = () => live.state.alarms.filter((alarm) => alarm.shelved_until == null);
export const waiting = () => unshelved().filter((alarm) => alarm.state !== "acknowledged");

function acknowledge(all) {
  const alarms = all.slice(0, MOST_AT_ONCE);
  const [{ subject, message }] = alarms;
  return command({
    title: `Acknowledge ${alarms.length > 1 ? count(alarms.length, "alarm") : `this alarm${subject && ` on ${subject}`}`}?`,
    text: alarms.length > 1 ? `They are on ${listing([...new Set(alarms.map((alarm) => alarm.subject || "the service"))])}.` : message,
    extra: [h("p", { class: "soft" }, "This says that you are dealing with it. The sound stops, and nobody else is called.")],
    button: "Acknowledge", done: `Acknowledged ${count(alarms.length, "alarm")}`, path: "alarms/acknowledge", body: { alarms: alarms.map(named) },
  });
}

function shelve(alarm) {
  const time = h("select", {}, Object.entries(SHELVES).map(([label, value]) => h("option", { value, selected: value === 3600 }, label)));
  return command({
    title: `Shelve this alarm${alarm.subject && ` on ${alarm.subject}`}?`, button: "Shelve", done: "Alarm shelved",
    text: "It calls for nobody until the time is up, and then sounds again if it still stands. Control is not affected.",
    path: "alarms/shelve", body: () => ({ ...named(alarm), seconds: Number(time.value) }), extra: [field("For", time)],
  });
}

function folding({ folded_under: under }) {
  if (!under) return null;
  const [kind, subject] = under;
  const words = kind === "flood" ? "Part of a flood of alarms" : `Follows from “${kind.replaceAll("_", " ")}”${subject && ` on ${subject}`}`;
  return h("div", { class: "answer" }, `${words}, and is acknowledged with it`);
}

const answer = ({ acknowledged_by: user, acknowledged_at: time, acknowledgement_note: note }) =>
  time != null && h("div", { class: "answer" }, `Acknowledged by ${user} at ${moment(time)}`, note && [": ", h("q", {}, note)]);

const takesAnswers = () => !isStandby() || isUnattended();
const button = (label, onclick) => takesAnswers() && h("button", { onclick }, label);
const list = (title, when, actions) =>
  table({
    title,
    key: (alarm) => `${alarm.kind}:${alarm.subject}`,
    columns: [
      { title: "Priority", class: "tight", cell: (alarm) => [badge(alarm), sentence(alarm.priority)] },
      { title: "Where", class: "tight", cell: (alarm) => h(alarm.folded_under ? "span" : "b", {}, alarm.subject || "Service") },
      { title: "What", class: "message", cell: (alarm) => [alarm.message, folding(alarm), answer(alarm)] },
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
  $("acknowledge-all").hidden = !takesAnswers();
  $("acknowledge-all").disabled = !waiting().length;
}

$("alarm-tables").append(standing.element, shelved.element);
$("acknowledge-all").onclick = () => acknowledge(waiting());
