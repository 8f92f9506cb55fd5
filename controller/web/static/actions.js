// The commands that move water, each with what it will do in plain words.
import { command as confirmed } from "./dialogs.js";
import { checkbox, h } from "./dom.js";
import { exact, nextCycle, targetMeaning, unit } from "./format.js";
import { live } from "./live.js";

const EFFECTS = {
  auto: "It eases from its present flow to what the controller wants.",
  manual: "It keeps its present flow until you set another. The level limits still hold it back.",
  off: "It stops at once, and stays off until an operator changes its mode.",
};

const command = (order) => confirmed({ ...order, when: order.stops ? "" : nextCycle() });

// A reload while the question is open can turn a link round, or a share into metres.
function unlessChanged(meaning, body) {
  const asked = JSON.stringify(meaning());
  return () => {
    if (JSON.stringify(meaning()) !== asked) throw new Error("the site has changed meanwhile; cancel, and look again");
    return body;
  };
}

export const setMode = (name, mode) =>
  command({
    title: `Set ${name} to ${mode}?`, text: EFFECTS[mode], button: `Set to ${mode}`,
    path: "mode", body: { links: [name], mode }, done: `Set ${name} to ${mode}`, stops: mode === "off",
  });

export function setFlow(name, typed) {
  const link = live.site.links.get(name);
  const flow = typed * unit("flow").size;
  const [from, to] = flow < 0 ? [link.head, link.tail] : [link.tail, link.head];
  const ends = () => ["tail", "head"].map((end) => live.site.links.get(name)?.[end]);
  const shown = exact("flow", Math.abs(flow));
  return command({
    title: `Run ${name} in manual at ${shown}?`, button: "Set flow", done: `Set ${name} to ${shown}`,
    text: `It eases to ${shown} from ${from} to ${to}. The level limits still hold it back.`,
    path: "mode", body: unlessChanged(ends, { links: [name], mode: "manual", flow }),
  });
}

export function setTarget(name, typed) {
  const now = live.state.sources.get(name);
  const target = typed * unit("target").size;
  const until = now.next ? ` The calendar sets it again at ${now.next.time}.` : "";
  return command({
    title: `Set the target of ${name} to ${exact("target", target)}?`, button: "Set target", done: "Target set",
    text: `It is ${exact("target", now.target)} now. The tanks that it serves will move to ${exact("target", target)} ${targetMeaning()}.${until}`,
    path: "target", body: unlessChanged(() => live.site.balance, { source: name, target }),
  });
}

export const trustSensor = (name) =>
  command({
    title: `Trust the sensor of ${name} again?`, button: "Trust sensor", done: "The sensor is trusted again",
    text: "Do this only after checking the true level. Its links will run again on this reading.",
    path: "trust-sensor", body: { tank: name },
  });

export const stopAll = () =>
  command({
    title: "Stop all links?", button: "Stop all links", done: "All links are set to off", path: "stop", body: {}, stops: true,
    text: "Every pump and valve is told to stop, and stays off until an operator resumes it. Consumers go on drawing water.",
  });

export function resume() {
  const off = [...live.state.links].filter(([, now]) => now.mode === "off").map(([name]) => name);
  const boxes = off.map((name) => checkbox(name, { checked: true }));
  const body = () => {
    const links = off.filter((_, n) => boxes[n].control.checked);
    if (!links.length) throw new Error("choose at least one link");
    return { links, mode: "auto" };
  };
  return command({
    title: "Resume links in auto?", button: "Set to auto", done: "Links resumed", path: "mode", body,
    text: "Untick any that must stay off, such as a pump under repair.", extra: [h("div", { class: "choices" }, boxes)],
  });
}
