// The pumps of a station, in a link's details.
import { resetPump } from "./actions.js";
import { h } from "./dom.js";
import { count, percent, sentence, tag } from "./format.js";
import { devicesOf, isOnePump, live } from "./live.js";
import { tagLines, tagOut } from "./tags.js";

const asTold = (pump) => pump.turning == null && h("span", { class: "soft" }, ", as told");
const withFault = (pump, label) => [tag(label, "bad"), pump.fault && ` ${sentence(pump.fault)}`];
const needsReset = (pump) => pump.latched && " It needs a reset.";

const STATES = {
  running: (pump) => ["Running", pump.run && pump.speed != null && ` at ${percent(pump.speed)} speed`, !pump.run && ", but told to stop", asTold(pump)],
  starting: () => "Starting",
  resting: (pump) => ["Resting", asTold(pump)],
  tripped: (pump) => [tag("Tripped", "bad"), needsReset(pump)],
  local: (pump) => [tag("In local", "bad"), pump.turning && " It is running.", needsReset(pump)],
  fault: (pump) => withFault(pump, pump.latched ? "Out of service" : "Fault"),
  kept_off: () => [tag("Kept off"), " Its tag has been removed."],
  unknown: (pump, lost) => (pump.latched ? withFault(pump, "Out of service") : tag(lost ? "Out of reach" : "Unknown", "bad")),
  tagged_out: (pump, lost) => [
    !pump.tags.length && tag("Tagged out", "tagged"), " ",
    lost ? tag("Out of reach", "bad") : pump.turning ? tag("Still running", "bad") : pump.turning === false ? "At rest" : "Told to stop",
  ],
};

const hours = (seconds) => `${(seconds / 3600).toFixed(seconds < 360_000 ? 1 : 0)} h`;

export function pumpLines(name, link, now) {
  const split = devicesOf(link).length > 1;
  return now.pumps.map((pump, place) => {
    const device = link.pump_devices[place];
    const called = isOnePump(now) ? name : pump.name;
    const button = (text, label, onclick) => h("button", { "aria-label": label, onclick }, text);
    const buttons = [
      pump.resettable && (pump.state === "kept_off"
        ? button("Return to service", `Return pump ${called} to service`, () => resetPump(name, pump.name))
        : button("Reset", `Reset pump ${called}`, () => resetPump(name, pump.name))),
      now.pumps.length > 1 && button(pump.tags.length ? "Add a tag" : "Tag out", `Tag out pump ${called}`, () => tagOut(name, pump.name)),
    ].filter(Boolean);
    return h("li", {},
      h("b", {}, isOnePump(now) ? "Pump" : pump.name),
      h("span", { class: "state" }, STATES[pump.state](pump, live.state.devices.get(device)?.lost)),
      h("span", { class: "soft usage" }, `${hours(pump.run_time)}, ${count(pump.starts, "start")}`, split && `, on ${device}`),
      tagLines(pump.tags, true),
      buttons.length > 0 && h("div", { class: "row" }, buttons));
  });
}
