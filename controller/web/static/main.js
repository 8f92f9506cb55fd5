// The frame round the pages: navigation, the login, and whether what is shown can be trusted.
import { stopAll, switchOver } from "./actions.js";
import { showAlarms, unshelved, waiting } from "./alarms.js";
import { logIn, logOut } from "./dialogs.js";
import { $, fill, h } from "./dom.js";
import { showEvents } from "./events.js";
import { badge, count, moment, tag, tagOuts } from "./format.js";
import { isStandby, isUnattended, live, onChange, start, worstFirst } from "./live.js";
import { showOverview } from "./overview.js";
import { closePanel } from "./panel.js";
import { isPlanned, showPlan } from "./plan.js";
import { canResume, resume } from "./resume.js";
import { onSoundChange, soundAlarms } from "./sound.js";
import { showStrayTags } from "./tags.js";
import { showReports } from "./reports.js";
import { showTrends } from "./trends.js";

const PAGES = new Map(Object.entries({ overview: showOverview, alarms: showAlarms, plan: showPlan, trends: showTrends, events: showEvents, reports: showReports }));

let arrived = true;
let invited = false;

function whereToGo() {
  const other = live.state.pair.other_console;
  const link = other && h("a", { href: other, rel: "noreferrer" }, other);
  if (isUnattended()) return ["This is the standby, and no instance is known to be in control. ", link && ["The other was last at ", link, "."]].flat();
  return ["This is the standby: it shows no live values, and takes no commands. ", link ? ["The active instance is at ", link, "."] : "Use the active instance."].flat();
}

function warning() {
  const since = live.state ? ` What is shown is from ${moment(live.state.time)} and is not live.` : "";
  return {
    lost: `No connection to the service.${since} Trying again.`,
    stalled: `Control has stalled.${since}`,
    starting: `Waiting for the service's first cycle.${since}`,
    locked: "Log in to see this site.",
    live: isStandby() ? whereToGo() : live.state?.observing && "Observing only: nothing is written to the plant. Flows are what would be sent.",
  }[live.link];
}

function showSummary(silence) {
  const alarms = worstFirst(unshelved());
  const [worst] = alarms;
  const links = [...live.state.links.values()];
  const inMode = (mode) => links.filter((link) => link.mode === mode).length;
  const tanks = [...live.state.tanks.values()];
  const [blind, estimated, onBackup] = [(tank) => tank.level == null && !tank.estimate, (tank) => tank.estimate, (tank) => tank.on_backup]
    .map((test) => tanks.filter(test).length);
  const keptOff = links.flatMap((link) => link.pumps).filter((pump) => pump.state === "kept_off").length;
  const tagged = links.filter((link) => tagOuts(link).length).length;
  const shelved = live.state.alarms.length - alarms.length;
  const headline = worst
    ? [badge(worst), h("b", {}, count(alarms.length, "alarm")), h("a", { href: "#alarms" }, worst.state === "cleared" && "Cleared. ", worst.subject && `${worst.subject} – `, worst.message)]
    : [h("b", {}, blind || estimated || onBackup || shelved || tagged || keptOff || inMode("auto") < links.length ? "No alarms" : "All normal")];
  $("summary").className = worst && worst.state !== "cleared" ? worst.priority : "";
  fill(
    $("summary"), headline,
    !worst && h("span", { class: "soft" }, `${count(live.site.tanks.size, "tank")}, ${inMode("auto")} of ${count(links.length, "link")} in auto`),
    blind > 0 && tag(`${count(blind, "level")} unknown`, "bad"),
    estimated > 0 && tag(`${count(estimated, "level")} estimated`, "guess"),
    onBackup > 0 && tag(`${onBackup} on backup`, "spare"),
    silence && h("span", { class: "tag silent" }, silence),
    tagged > 0 && tag(`${tagged} tagged out`, "tagged"),
    keptOff > 0 && tag(`${count(keptOff, "pump")} kept off`),
    shelved > 0 && tag(`${shelved} shelved`),
    inMode("manual") > 0 && tag(`${inMode("manual")} in manual`),
    inMode("off") > 0 && tag(`${inMode("off")} off`),
    live.state.stray_tags.length > 0 && h("button", { onclick: showStrayTags }, count(live.state.stray_tags.length, "stray tag")),
    live.site.controller != null && h("span", { class: "soft" }, `This console shows only the part of controller ${live.site.controller}.`),
    live.state.pair && !live.state.pair.why_no_switch && h("button", { onclick: switchOver }, "Switch over"),
    canResume() && h("button", { onclick: resume }, "Resume"),
  );
  fill($("alarm-count"), alarms.length > 0 && `${alarms.length}`);
  fill($("site-name"), live.site.name);
  return alarms.length ? `(${alarms.length}) ` : "";
}

function showFrame(visible) {
  const isLive = live.link === "live";
  document.body.classList.toggle("stale", !isLive);
  fill($("banner"), warning());
  $("banner").hidden = !warning();
  $("banner").className = isLive || live.link === "locked" || (live.link === "starting" && !live.state) ? "notice" : "";
  $("summary").hidden = !isLive || isStandby();
  $("stop-all").hidden = isLive && isStandby();
  const silence = soundAlarms(visible && !isStandby() ? waiting() : []);
  const summary = isLive && showSummary(silence);
  const prefix = isLive ? (isStandby() ? "Standby: " : summary) : visible ? "NOT LIVE: " : "";
  document.title = `${prefix}${live.site?.name ?? "Stillwell"}`;
  fill($("clock"), isLive && `Live ${moment(live.state.time).slice(11)}`);
  fill($("user"), live.user && `${live.user.name}${live.user.role === "viewer" ? " (viewer)" : ""}`);
  fill($("session"), live.user ? "Log out" : "Log in");
}

function show() {
  const wanted = location.hash.slice(1).split("?")[0];
  const offered = (name) => PAGES.has(name) && (name !== "plan" || isPlanned()) && !(isStandby() && ["overview", "plan"].includes(name));
  const page = [wanted, "overview", "alarms"].find(offered);
  const visible = live.state && live.link !== "locked";
  showFrame(visible);
  for (const link of document.querySelectorAll("nav a")) link.hidden = !offered(link.hash.slice(1));
  for (const name of PAGES.keys()) $(name).hidden = !visible || name !== page;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${page}` ? "page" : null;
  if (!visible || page !== "overview") closePanel();
  if (live.link === "locked" && !invited) {
    live.user = null;
    logIn();
  }
  invited = live.link === "locked" || (invited && live.link !== "live");
  if (!visible) return;
  PAGES.get(page)(arrived);
  arrived = false;
}

$("session").onclick = () => (live.user ? logOut() : logIn());
$("stop-all").onclick = stopAll;
addEventListener("hashchange", () => ((arrived = true), show(), scrollTo(0, 0)));
new ResizeObserver(() => document.body.style.setProperty("--top", `${$("top").offsetHeight}px`)).observe($("top"));
onChange(show);
onSoundChange(show);
start();
