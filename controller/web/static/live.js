// The link to the service: requests, and the latest of what it said.

const POLL_MS = 1000;
const SILENCE_MS = 4000;

export const live = { site: null, state: null, user: null, hasUsers: true, link: "starting", alarmsOn: new Map() };

const listeners = [];
let heardAt = performance.now();
let timer;
let asked = 0;

export const onChange = (listener) => listeners.push(listener);
const tell = () => listeners.forEach((listener) => listener());

export async function request(path, body, patience = 60_000) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  let response;
  let answer;
  try {
    response = await fetch(`api/v1/${path}`, { ...post, signal: AbortSignal.timeout(patience) });
    answer = response.status === 204 ? null : await response.json();
  } catch {
    throw new Error(body ? "no answer from the service; check whether it took effect" : "no answer from the service");
  }
  if (!response.ok) throw Object.assign(new Error(answer.detail), { status: response.status });
  return answer;
}

// A command must not wait long for these, least of all one that stops a pump.
export const warningsFor = (command, about) =>
  request(`${command}/warnings?${new URLSearchParams(about)}`, null, SILENCE_MS).catch(() => ["The service cannot say just now what would follow from this."]);

// Names are free text, and one such as "constructor" must not find what every object inherits.
function withMaps(answer) {
  for (const table of ["tanks", "links", "sources", "devices"]) answer[table] = new Map(Object.entries(answer[table] ?? {}));
  return answer;
}

const OWNERS = {
  low_level: "tank", high_level: "tank", bad_sensor: "tank", sensors_disagree: "tank",
  shortage: "zone", estimate_ending: "zone", unusual_demand: "zone", not_followed: "link", not_ready: "link", pump_fault: "pump",
  link_tripped: "link", local_mode: "pump",
};

function indexAlarms(alarms) {
  live.alarmsOn = new Map();
  for (const alarm of alarms.filter((one) => one.shelved_until == null)) {
    const key = `${OWNERS[alarm.kind]}:${alarm.subject}`;
    live.alarmsOn.set(key, [...(live.alarmsOn.get(key) ?? []), alarm]);
  }
}

const rank = (alarm) => ["high", "medium", "low"].indexOf(alarm.priority) + 3 * (alarm.state === "cleared");
export const worstFirst = (alarms) => [...alarms].sort((a, b) => rank(a) - rank(b));

export function alarmsOn(kind, name) {
  const pumps = kind === "link" ? live.state.links.get(name).pumps.map((pump) => `pump:${name}/${pump.name}`) : [];
  const keys = [`${kind}:${name}`, kind === "tank" && `zone:${live.site.tanks.get(name).zone}`, kind === "link" && `pump:${name}`, ...pumps];
  return worstFirst(keys.flatMap((key) => live.alarmsOn.get(key) ?? []));
}

// The tanks whose level is not measured, in the zones at a link's two ends.
export function unmeasuredAt(link) {
  const zones = [link.tail, link.head].map((end) => live.site.tanks.get(end)?.zone);
  return [...live.site.tanks].filter(([name, { zone }]) => zones.includes(zone) && live.state.tanks.get(name).level == null).map(([name]) => name);
}

export const isStandby = () => Boolean(live.state?.pair) && live.state.role === "standby";
export const isUnattended = () => live.state.alarms.some((alarm) => alarm.kind === "no_active" && alarm.state !== "cleared");

export const onItsOwn = (link) => link.has_fallback && live.state.devices.get(link.device)?.lost;

export async function askSession() {
  const session = await request("session", null, SILENCE_MS);
  Object.assign(live, { user: session.user, hasUsers: session.has_users });
  tell();
}

export async function poll() {
  clearTimeout(timer);
  const mine = ++asked;
  try {
    const state = withMaps(await request("state", null, SILENCE_MS));
    const site = live.site?.revision === state.revision ? live.site : withMaps(await request("site", null, 20_000));
    if (mine === asked && site.revision === state.revision) {
      Object.assign(live, { site, state, link: state.stale ? "stalled" : "live" });
      indexAlarms(state.alarms);
      heardAt = performance.now();
    }
  } catch (error) {
    if (mine === asked) live.link = { 401: "locked", 503: "starting" }[error.status] ?? "lost";
  }
  if (mine !== asked) return;
  timer = setTimeout(poll, POLL_MS);
  tell();
}

export function start() {
  const ask = () => askSession().catch(() => {}); // the poll tells of a lost connection
  ask();
  poll();
  setInterval(ask, 30_000);
  // A request that hangs, or a device that slept, must not leave old values looking live.
  setInterval(() => {
    if (live.link !== "live" || document.hidden || performance.now() - heardAt < SILENCE_MS + POLL_MS) return;
    live.link = "lost";
    tell();
  }, 500);
  document.addEventListener("visibilitychange", () => document.hidden || poll());
}

export const devicesOf = (given) => [...new Set([given.device, ...(given.pump_devices ?? [])])].filter(Boolean);
// A link that is itself the pump names none, so the API numbers it.
export const isOnePump = (now) => now.pumps.length === 1 && now.pumps[0].name === "1";
