// The details of one tank, link or source, with its controls.
import * as actions from "./actions.js";
import { $, caution, field, fill, h, numberInput, typedIn } from "./dom.js";
import { flowField } from "./flows.js";
import * as format from "./format.js";
import { alarmsOn, devicesOf, live, onItsOwn, unmeasuredAt } from "./live.js";
import { pumpLines } from "./pumps.js";
import { setBy, signature, tagLines, tagNote, tagOut } from "./tags.js";

const KINDS = { pump: "Pump", valve: "Valve", two_way: "Two-way link" };
const BASES = { zone: "The other tanks of its zone", demand: "The flows and the usual demand", disputed: "Sensors that disagree" };

let open = null;

const form = (input, button, submit) => h("form", { onsubmit: (event) => (event.preventDefault(), submit()) }, input, h("button", {}, button));

function switchFact(at, active, tank) {
  if (at == null) return null;
  const state = active == null ? format.tag("No reading", "bad") : active ? h("b", {}, "Active") : "Not active";
  return [state, `, at ${format.level(at, tank)}`];
}

function tankPanel(name, tank) {
  const trust = h("button", { onclick: () => actions.trustSensor(name) }, "Trust sensor again");
  const facts = (now) => {
    trust.hidden = !(now.quality === "frozen" || live.state.alarms.some((alarm) => alarm.kind === "sensors_disagree" && alarm.subject === name && alarm.state !== "cleared"));
    const { estimate } = now;
    return [
      ["Level", format.readLevel(now, tank)],
      ["Most likely", estimate && `About ${format.level(estimate.level, tank)}`],
      ["Estimated from", estimate && BASES[estimate.basis]],
      ["Time left", estimate?.seconds_left != null && `${format.duration(estimate.seconds_left)}, and then its links stop`],
      ["Problem", now.problem && format.sentence(now.problem)],
      ["Last good", now.level == null && (now.age == null ? "Never" : `${format.duration(now.age)} ago`)],
      ["Fill", format.fillOf(name, now, " between the limits")],
      [tank.zone === name ? "Net inflow" : "Zone's net inflow", now.net_inflow != null && format.exact("flow", now.net_inflow, 2)],
      ["At this rate", format.outlook(now)],
      ["Limits", `${format.level(tank.min_level, tank)} to ${format.level(tank.max_level, tank)}`],
      ["Alarms", `below ${format.level(tank.low_alarm, tank)}, above ${format.level(tank.high_alarm, tank)}`],
      ["Low switch", switchFact(tank.low_switch, now.low_switch, tank)],
      ["High switch", switchFact(tank.high_switch, now.high_switch, tank)],
      ["Own target", tank.target != null && `${format.exact("target", tank.target)} ${format.targetMeaning()}`],
      ["Zone", tank.zone !== name && tank.zone],
      ["Other links", Object.entries(tank.other_links).map(([link, controller]) => `${link} (controller ${controller})`).join(", ") || null],
      ["Device", tank.device],
    ];
  };
  return { about: "Tank", facts, controls: [trust], series: "level" };
}

function fallbackNote(name, link, now) {
  if (onItsOwn(link)) return caution(`Its device is out of touch, and may be running ${name} by its fallback now. No mode binds it, not even “off”, and no tag.`);
  return tagNote(link, now) || (link.has_fallback && now.mode === "off" && caution(format.offDoesNotBind([name])));
}

function linkPanel(name, link) {
  const [note, pumps] = [h("div", { class: "notes" }), h("ul", { class: "pumps", "aria-label": "Pumps" })];
  const override = h("button", { onclick: () => actions.override(name) }, "Run past the unknown level");
  const modes = ["auto", "manual", "off"].map((mode) =>
    h("button", { value: mode, onclick: () => actions.setMode(name, mode) }, format.sentence(mode)));
  const flow = flowField("Manual flow", link);
  const flowForm = form(flow.element, "Set flow", () => actions.setFlow(name, flow.chosen()));
  const hang = h("button", { onclick: () => tagOut(name) });
  const facts = (now) => {
    const tagged = now.tags.length > 0;
    for (const button of modes) {
      button.setAttribute("aria-pressed", button.value === now.mode);
      button.disabled = tagged;
    }
    flow.show(now);
    flowForm.hidden = tagged;
    fill(hang, tagged ? "Add a tag" : now.pumps.length > 1 ? "Tag out the whole station" : "Tag out");
    fill(note, tagLines(now.tags, false), fallbackNote(name, link, now));
    fill(pumps, pumpLines(name, link, now));
    for (const part of [note, pumps]) part.hidden = !part.hasChildNodes();
    override.hidden = tagged || !unmeasuredAt(link).length;
    return [
      ["Mode", format.modeTag(now)],
      ["Set", setBy(now) && (now.mode !== "auto" || now.set_by.note) && signature(now.set_by, format.sentence(now.mode))],
      ["Wanted", format.wanted(now.wanted, link)],
      [live.state.observing ? "Would send" : "Sent", format.sentFlow(now, link)],
      ["Why", format.sentence(now.cause ?? "it carries what is wanted")],
      ["Measured", link.metered && (now.meter == null ? format.tag("No reading", "bad") : format.flow(now.meter, link))],
      ["Opening", now.opening != null && format.percent(now.opening)],
      ["Negative flow", link.min_flow < 0 && `Runs from ${link.head} to ${link.tail}`],
      [devicesOf(link).length > 1 ? "Devices" : "Device", devicesOf(link).join(", ")],
      ["Fallback", link.has_fallback && "Its device runs it when on its own"],
    ];
  };
  const controls = [
    pumps,
    h("div", { class: "segments", role: "group", "aria-label": "Mode" }, modes),
    flowForm,
    override,
    hang,
  ];
  return { about: `${KINDS[link.kind]}, ${format.route(link)}`, note, facts, controls, series: "flow" };
}

function sourcePanel(name, source) {
  const facts = (now) => [
    ["Target", `${format.exact("target", now.target)} ${format.targetMeaning()}`],
    ...Object.entries(source.calendar).map(([time, target]) => [`Daily from ${time}`, format.exact("target", target)]),
    ["Time zone", now.next && live.site.time_zone],
  ];
  const bounds = [["from", source.min_target], [source.min_target == null ? "up to" : "to", source.max_target]].filter(([, bound]) => bound != null);
  const range = bounds.map(([word, bound]) => `${word} ${format.exact("target", bound)}`).join(" ");
  const input = numberInput();
  const target = form(field(`New target (${range || format.unit("target").symbol})`, input), "Set target", () => actions.setTarget(name, typedIn(input)));
  return { about: "Source; the tanks settle at its target", facts, controls: [target], series: "target" };
}

export function closePanel() {
  open = null;
  $("panel").hidden = true;
}

export function openPanel(kind, name) {
  const described = live.site[`${kind}s`].get(name);
  if (!described) return closePanel();
  const { about, note = "", facts, controls, series } = { tank: tankPanel, link: linkPanel, source: sourcePanel }[kind](name, described);
  open = { kind, name, facts, site: live.site, list: h("dl"), alarms: h("div") };
  const close = h("button", { onclick: closePanel }, "Close");
  $("panel").replaceChildren(
    h("div", { class: "heading" }, h("div", {}, h("h2", {}, name), h("p", { class: "soft" }, about)), close),
    note, open.alarms, open.list, ...controls,
    h("a", { href: `#trends?${new URLSearchParams({ series: `${series}:${name}` })}` }, "Show its trend"),
  );
  $("panel").hidden = false;
  showPanel();
  close.focus({ preventScroll: true });
}

export function showPanel() {
  if (!open) return;
  if (open.site !== live.site) return openPanel(open.kind, open.name);
  const facts = open.facts(live.state[`${open.kind}s`].get(open.name)).filter(([, value]) => value);
  fill(open.list, facts.flatMap(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));
  const line = (alarm) => h("p", { class: "alarm-line" }, format.badge(alarm), (alarm.state === "cleared" ? "Cleared. " : "") + alarm.message);
  fill(open.alarms, alarmsOn(open.kind, open.name).map(line));
  open.alarms.hidden = !open.alarms.hasChildNodes();
}

document.addEventListener("keydown", (event) => event.key === "Escape" && !document.querySelector("dialog") && closePanel());
