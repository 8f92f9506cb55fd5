// The commands that move water, each with what it will do in plain words.
import { command as confirmed } from "./dialogs.js";
import { caution, field, h, numberInput, typedIn } from "./dom.js";
import { flowField } from "./flows.js";
import { exact, listing, nextCycle, offDoesNotBind, targetMeaning, unit } from "./format.js";
import { isOnePump, live, unmeasuredAt, warningsFor } from "./live.js";
import { signature } from "./tags.js";

const EFFECTS = {
  auto: "It eases from its present flow to what the controller wants.",
  manual: "It keeps its present flow until you set another. The level limits still hold it back.",
  off: "It stops at once, and stays off until an operator changes its mode.",
};

const LONGEST_OVERRIDE = 86_400;
const MODE_LOST = "Its mode was lost, so it may have been off for a reason. Make sure that nobody is working on it.";

const command = (order) => confirmed({ ...order, when: order.stops ? "" : nextCycle() });

// A reload while the question is open can turn a link round, or a share into metres.
function unlessChanged(meaning, body) {
  const asked = JSON.stringify(meaning());
  return () => {
    if (JSON.stringify(meaning()) !== asked) throw new Error("the site has changed meanwhile; cancel, and look again");
    return body;
  };
}

function cautionForOff(names) {
  const alone = names.filter((name) => live.site.links.get(name).has_fallback);
  return alone.length > 0 && caution(offDoesNotBind(alone));
}

function cautionForEndingOff(now) {
  if (now.mode_lost) return caution(MODE_LOST);
  return now.mode === "off" && now.set_by && caution(signature(now.set_by, "Switched off"));
}

function cautionsForRunning(name) {
  const blind = unmeasuredAt(live.site.links.get(name)).filter((tank) => !live.state.tanks.get(tank).estimate);
  const now = live.state.links.get(name);
  const ending = now.override_left != null && "This ends its override. ";
  return [
    cautionForEndingOff(now),
    (ending || blind.length > 0) && caution(ending, blind.length > 0 && `It stays stopped while the level of ${listing(blind)} is unknown.`),
  ];
}

const endsOf = (name) => () => ["tail", "head"].map((end) => live.site.links.get(name)?.[end]);

export const setMode = (name, mode) =>
  command({
    title: `Set ${name} to ${mode}?`, text: EFFECTS[mode], button: `Set to ${mode}`,
    path: "mode", body: { links: [name], mode }, done: `Set ${name} to ${mode}`, stops: mode === "off",
    extra: mode === "off" ? [cautionForOff([name])] : cautionsForRunning(name),
  });

export function setFlow(name, flow) {
  const link = live.site.links.get(name);
  const [from, to] = flow < 0 ? [link.head, link.tail] : [link.tail, link.head];
  const shown = exact("flow", Math.abs(flow));
  return command({
    title: `Run ${name} in manual at ${shown}?`, button: "Set flow", done: `Set ${name} to ${shown}`,
    text: `It eases to ${shown} from ${from} to ${to}. The level limits still hold it back.`,
    path: "mode", body: unlessChanged(endsOf(name), { links: [name], mode: "manual", flow }),
    extra: flow ? cautionsForRunning(name) : [cautionForOff([name])],
  });
}

export function override(name) {
  const link = live.site.links.get(name);
  const [flow, time] = [flowField("Flow", link), numberInput()];
  flow.show(live.state.links.get(name));
  const timeUnit = h("select", {}, h("option", { value: 60 }, "minutes"), h("option", { value: 3600 }, "hours"));
  const order = unlessChanged(endsOf(name), { links: [name], mode: "manual" });
  const body = () => {
    const seconds = typedIn(time) * Number(timeUnit.value);
    if (!(seconds >= 1 && seconds <= LONGEST_OVERRIDE)) throw new Error("give a time of at least a second and at most 24 hours");
    return { ...order(), flow: flow.chosen(), override: seconds };
  };
  return command({
    title: `Run ${name} past an unknown level?`, button: "Run for this time", done: `The override of ${name} has started`, path: "mode", body,
    text: `It runs in manual, from ${link.tail} to ${link.head}, for the time that you state. It then returns to its former mode.`,
    extra: [
      caution(`The level of ${listing(unmeasuredAt(link))} is not measured, so the level limits cannot prevent a spill or a dry tank there. Check the water on site.`),
      cautionForEndingOff(live.state.links.get(name)),
      flow.element,
      h("div", { class: "pair" }, field("Time (up to 24 hours)", time), field("Unit", timeUnit)),
    ],
  });
}

export function resetPump(link, pump) {
  const now = live.state.links.get(link);
  const called = isOnePump(now) ? link : `pump ${pump} of ${link}`;
  const order = { path: "reset-pump", body: { link, pump } };
  if (now.pumps.find((one) => one.name === pump).state === "kept_off") {
    return command({
      ...order, title: `Return ${called} to service?`, button: "Return to service", done: `Returned ${called} to service`,
      text: "It takes its turn with the other pumps again.", extra: [caution("It may start without further warning. Make sure that nobody is working on it.")],
    });
  }
  return command({
    ...order, title: `Reset ${called}?`, button: "Reset pump", done: `The reset of ${called} is ordered`,
    text: "If the site file gives it a reset value, that is sent to its drive once. The pump returns to service when it is ready.",
    extra: [caution("It may start without further warning. Make sure that its fault is mended, and that nobody is working on it.")],
  });
}

export async function setTarget(name, typed) {
  const now = live.state.sources.get(name);
  const target = typed * unit("target").size;
  const body = unlessChanged(() => live.site.balance, { source: name, target });
  const until = now.next ? ` The calendar sets it again at ${now.next.time}.` : "";
  return command({
    title: `Set the target of ${name} to ${exact("target", target)}?`, button: "Set target", done: "Target set",
    text: `It is ${exact("target", now.target)} now. The tanks that it serves will move to ${exact("target", target)} ${targetMeaning()}.${until}`,
    path: "target", body, extra: (await warningsFor("target", { source: name, target })).map((words) => caution(words)),
  });
}

export const trustSensor = (name) =>
  command({
    title: `Trust the sensor of ${name} again?`, button: "Trust sensor", done: "The sensor is trusted again",
    text: "Do this only after checking the true level. Its links will go by the main sensor's reading again, even against a backup sensor or an active switch.",
    path: "trust-sensor", body: { tank: name },
  });

export const stopAll = () =>
  command({
    title: "Stop all links?", button: "Stop all links", done: "All links are set to off", path: "stop", body: {}, stops: true,
    text: "Every pump and valve is told to stop, and stays off until an operator resumes it. Consumers go on drawing water.",
    extra: [live.site ? cautionForOff([...live.site.links.keys()]) : caution(offDoesNotBind(["any link that has one"])),
      live.site?.controller != null && caution(`This stops only the links of controller ${live.site.controller}. The others go on.`)],
  });

export const switchOver = () =>
  confirmed({
    title: "Switch over to the standby?", button: "Switch over", done: "The other instance is now the active one", path: "switch-over", body: {},
    text: `The instance at ${live.state.pair.other_console} takes over, and this one becomes the standby. The pumps run on.`,
  });
