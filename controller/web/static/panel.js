// The details of one tank, link or source, with its controls.
import * as actions from "./actions.js";
import { $, field, fill, h } from "./dom.js";
import * as format from "./format.js";
import { alarmsOn, live } from "./live.js";

const KINDS = { pump: "Pump", valve: "Valve", two_way: "Two-way link" };

let open = null;

function numberForm(label, button, submit) {
  const input = h("input", { inputmode: "decimal", autocomplete: "off", required: true });
  // Checked here, as a browser's own number field may read "1,5" as 15.
  input.oninput = () => {
    const clear = /^[-+]?(\d+[.,]?\d*|[.,]\d+)$/.test(input.value.trim()) && !/^[-+]?[1-9]\d{0,2},\d{3}$/.test(input.value.trim());
    input.setCustomValidity(clear ? "" : "Type a plain number such as 12.5, with no unit and no thousands separator.");
  };
  const onsubmit = (event) => (event.preventDefault(), submit(Number(input.value.replace(",", "."))));
  return h("form", { onsubmit }, field(label, input), h("button", {}, button));
}

function tankPanel(name, tank) {
  const trust = h("button", { onclick: () => actions.trustSensor(name) }, "Trust sensor again");
  const facts = (now) => {
    trust.hidden = now.quality !== "frozen";
    return [
      ["Level", format.readLevel(now, tank)],
      ["Problem", now.problem && format.sentence(now.problem)],
      ["Last good", now.problem && (now.age == null ? "Never" : `${format.duration(now.age)} ago`)],
      ["Fill", format.fillOf(name, now, " between the limits")],
      [tank.zone === name ? "Net inflow" : "Zone's net inflow", now.net_inflow != null && format.exact("flow", now.net_inflow, 2)],
      ["At this rate", format.outlook(now)],
      ["Limits", `${format.level(tank.min_level, tank)} to ${format.level(tank.max_level, tank)}`],
      ["Alarms", `below ${format.level(tank.low_alarm, tank)}, above ${format.level(tank.high_alarm, tank)}`],
      ["Zone", tank.zone !== name && tank.zone],
      ["Device", tank.device],
    ];
  };
  return { about: "Tank", facts, controls: [trust], series: "level" };
}

function linkPanel(name, link) {
  const modes = ["auto", "manual", "off"].map((mode) =>
    h("button", { value: mode, onclick: () => actions.setMode(name, mode) }, format.sentence(mode)));
  const range = `${format.inUnits("flow", link.min_flow, 4)} to ${format.exact("flow", link.max_flow, 4)}`;
  const facts = (now) => {
    modes.forEach((button) => button.setAttribute("aria-pressed", button.value === now.mode));
    return [
      ["Mode", format.modeTag(now.mode)],
      ["Wanted", format.wanted(now.wanted, link)],
      [live.state.observing ? "Would send" : "Sent", format.sentFlow(now, link)],
      ["Why", format.sentence(now.cause ?? "it carries what is wanted")],
      ["Measured", link.metered && (now.meter == null ? format.tag("No reading", "bad") : format.flow(now.meter, link))],
      ["Opening", now.opening != null && format.percent(now.opening)],
      ["Negative flow", link.min_flow < 0 && `Runs from ${link.head} to ${link.tail}`],
      ["Device", link.device],
    ];
  };
  const controls = [
    h("div", { class: "segments", role: "group", "aria-label": "Mode" }, modes),
    numberForm(`Manual flow (${range})`, "Set flow", (typed) => actions.setFlow(name, typed)),
  ];
  return { about: `${KINDS[link.kind]}, ${format.route(link)}`, facts, controls, series: "flow" };
}

function sourcePanel(name, source) {
  const facts = (now) => [
    ["Target", `${format.exact("target", now.target)} ${format.targetMeaning()}`],
    ...Object.entries(source.calendar).map(([time, target]) => [`Daily from ${time}`, format.exact("target", target)]),
    ["Time zone", now.next && live.site.time_zone],
  ];
  const form = numberForm(`New target (${format.unit("target").symbol})`, "Set target", (typed) => actions.setTarget(name, typed));
  return { about: "Source; the tanks settle at its target", facts, controls: [form], series: "target" };
}

export function closePanel() {
  open = null;
  $("panel").hidden = true;
}

export function openPanel(kind, name) {
  const described = live.site[`${kind}s`].get(name);
  if (!described) return closePanel();
  const { about, facts, controls, series } = { tank: tankPanel, link: linkPanel, source: sourcePanel }[kind](name, described);
  open = { kind, name, facts, site: live.site, list: h("dl"), alarms: h("div") };
  const close = h("button", { onclick: closePanel }, "Close");
  $("panel").replaceChildren(
    h("div", { class: "heading" }, h("div", {}, h("h2", {}, name), h("p", { class: "soft" }, about)), close),
    open.alarms, open.list, ...controls,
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
