// The question that undoes Stop all.
import { command } from "./dialogs.js";
import { caution, checkbox, h } from "./dom.js";
import { exact, nextCycle, tagOutLine, tagOuts } from "./format.js";
import { live } from "./live.js";
import { setBy, signature } from "./tags.js";

export const canResume = () => [...live.state.links.values()].some((now) => now.before_stop || now.mode_lost);

const remark = (by, deed) => by && h("div", { class: "soft" }, signature(by, deed));

function choice([name, now]) {
  const was = now.before_stop;
  const to = !was ? "auto (mode lost)" : was.mode === "manual" ? `manual at ${exact("flow", was.manual_flow, 4)}` : was.mode;
  const label = h("div", {}, h("b", {}, name), ` to ${to}`, was?.set_by?.note && remark(was.set_by, "Set"), tagOuts(now).map(tagOutLine));
  return checkbox(label, { checked: Boolean(was) });
}

const staying = ([name, now]) =>
  h("div", { class: "stays" }, h("b", {}, name), remark(setBy(now), "Switched off"), tagOuts(now).map(tagOutLine));

export function resume() {
  const { links, stops } = live.state;
  const off = [...links].filter(([, now]) => now.mode === "off");
  const waiting = off.filter(([, now]) => now.before_stop || now.mode_lost);
  const others = off.filter((one) => !waiting.includes(one));
  const boxes = waiting.map(choice);
  const body = () => {
    const chosen = waiting.filter((_, n) => boxes[n].control.checked).map(([name]) => name);
    if (!chosen.length) throw new Error("choose at least one link");
    return { links: chosen, last_stop: stops.at(-1)?.since ?? 0 };
  };
  return command({
    title: "Resume these links?", button: "Resume links", done: "Links resumed", path: "resume", body, when: nextCycle(),
    text: "Each returns to what it was before the stop.",
    extra: [
      stops.map((by) => caution(signature(by, "Stopped"))),
      waiting.some(([, now]) => now.mode_lost) && caution("A link whose mode was lost may have been off for a reason. Tick it only if you know that nobody is working on it."),
      h("div", { class: "choices" }, boxes),
      others.length > 0 && h("div", { class: "choices", role: "group", "aria-label": "These stay off" }, h("h3", {}, "These stay off"), others.map(staying)),
    ],
  });
}
