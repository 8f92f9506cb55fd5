// What the diagram says of each tank, link and source. A face is plain data, so that an unchanged one costs nothing:
//   value, notes    the lines under the name
//   classes, alarm  how it is drawn
//   water, limits   of a tank: the bottom and top of each in its gauge, in percent
//   flag, hint      of a link that does not simply follow the controller: one word, and the reason
//   tags, direction of a link: its tag-outs, and the sign of its flow
import * as format from "./format.js";
import { alarmsOn, live, onItsOwn } from "./live.js";

const BASES = { zone: "by its zone", disputed: "disputed" };

function tankLines(now, tank) {
  const { estimate } = now;
  if (estimate) return ["estimated", format.range(estimate, tank), format.timeLeft(estimate) || BASES[estimate.basis]];
  if (now.level == null) return ["? BAD", "no reading", format.activeSwitch(now)];
  const beyond = (now.level < tank.min_level && "below min") || (now.level > tank.max_level && "above max");
  return [format.level(now.level, tank), beyond || format.fillOf(tank.name, now, " full"), (now.on_backup && "on backup") || format.activeSwitch(now) || format.outlook(now, true)];
}

function tankFace(name) {
  const [tank, now] = [{ ...live.site.tanks.get(name), name }, live.state.tanks.get(name)];
  const [value, ...notes] = tankLines(now, tank);
  const share = (level) => Math.round(100 * Math.min(Math.max(level / tank.height, 0), 1));
  return {
    value, notes, classes: [now.estimate ? "guess" : now.level == null ? "bad" : now.on_backup && "spare"],
    water: (now.estimate ? [now.estimate.low, now.estimate.high] : [0, now.level ?? 0]).map(share),
    limits: [tank.min_level, tank.max_level].map(share),
  };
}

const sourceFace = (name) => ({ value: format.exact("target", live.state.sources.get(name).target, 4), notes: [format.targetTitle()], classes: [] });

function flag(now, link) {
  if (onItsOwn(link)) return "FALLBACK";
  if (link.has_fallback && format.tagOuts(now).length) return "FALLBACK IGNORES TAG";
  if (now.mode_lost) return "MODE LOST";
  if (now.mode === "off" && link.has_fallback) return "OFF, MAY RUN";
  if (now.tags.length) return "";
  if (now.override_left != null) return "OVERRIDE";
  if (now.mode !== "auto") return now.mode.toUpperCase() + (now.cause?.startsWith("held") ? ", HELD" : "");
  if (!now.flow_known && now.meter != null) return "BY METER";
  return { held: "HELD", stopped: "STOPPED" }[now.cause?.match(/^\w+/)[0]] ?? "";
}

function linkFace(name) {
  const [link, now] = [live.site.links.get(name), live.state.links.get(name)];
  const flow = now.flow_known ? now.flow : now.meter;
  const value = flow == null ? "? unknown" : format.flow(Math.abs(flow), link);
  const tags = format.tagOuts(now).map((one) => ({ title: format.taggedOut(one), note: one.note, user: one.user, since: format.minute(one.since) }));
  return {
    value, notes: [], flag: flag(now, link), hint: now.cause, tags,
    classes: [now.mode !== "auto" && "hand", flow == null && "bad", tags.length > 0 && "tagged"],
    direction: flow == null || parseFloat(value) === 0 ? 0 : Math.sign(flow),
  };
}

export function faceOf(kind, name) {
  const face = { tank: tankFace, link: linkFace, source: sourceFace }[kind](name);
  const alarm = kind !== "source" && alarmsOn(kind, name)[0];
  const classes = [...face.classes, alarm && alarm.state !== "cleared" && alarm.priority].filter(Boolean);
  return { ...face, classes, alarm: alarm && { priority: alarm.priority, state: alarm.state } };
}
