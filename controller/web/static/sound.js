// The sound of an alarm that nobody has acknowledged, and the button that mutes it.
import { $, fill, h, remembered, svg } from "./dom.js";

// More and higher beeps, more often, for a higher priority.
const TUNES = { high: { pitch: 880, beeps: 3, every: 2 }, medium: { pitch: 660, beeps: 2, every: 4 }, low: { pitch: 520, beeps: 1, every: 8 } };
const [BEEP_SECONDS, BEAT_SECONDS, LOUDNESS] = [0.16, 0.24, 0.4];
const START_MS = 1000; // a context that is allowed to play also begins as suspended
const STATES = {
  on: { label: "Mute", icon: "M15 8a5 5 0 0 1 0 8M17.5 5a9 9 0 0 1 0 14" },
  muted: { label: "Unmute", icon: "M15 9l6 6M21 9l-6 6", notice: "Sound muted" },
  blocked: { label: "Allow sound", icon: "M18 6v8M18 17v1", notice: "Sound blocked by the browser" },
};

const muted = remembered("muted");
const context = new AudioContext();
const madeAt = performance.now();
let playing = null;

const state = () => (muted.get() ? "muted" : context.state !== "running" && performance.now() - madeAt > START_MS ? "blocked" : "on");

// A loop goes on by itself, where a timer would be slowed in a hidden tab.
function play(priority) {
  const { pitch, beeps, every } = TUNES[priority];
  const rate = context.sampleRate;
  const buffer = context.createBuffer(1, every * rate, rate);
  const samples = buffer.getChannelData(0);
  for (let n = 0; n < beeps * BEAT_SECONDS * rate; n++) {
    const time = (n / rate) % BEAT_SECONDS;
    const swell = Math.max(Math.min(time, BEEP_SECONDS - time, 0.01), 0) / 0.01;
    samples[n] = LOUDNESS * swell * Math.sin(2 * Math.PI * pitch * time);
  }
  const source = new AudioBufferSourceNode(context, { buffer, loop: true });
  source.connect(context.destination);
  source.start();
  return { priority, source };
}

// Gives the words that the page must show while an alarm could not be heard.
export function soundAlarms(waiting) {
  const priority = muted.get() ? undefined : Object.keys(TUNES).find((one) => waiting.some((alarm) => alarm.priority === one));
  if (priority !== playing?.priority) {
    playing?.source.stop();
    playing = priority ? play(priority) : null;
  }
  const { label, icon, notice } = STATES[state()];
  const speaker = svg("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: `M3 9h4l5-4v14l-5-4H3z${icon}` }));
  fill($("sound"), speaker, h("span", {}, label));
  Object.assign($("sound"), { ariaLabel: label, className: state() });
  return notice;
}

export function onSoundChange(listener) {
  context.onstatechange = listener;
  addEventListener("storage", listener);
  for (const gesture of ["click", "keyup"]) addEventListener(gesture, () => context.state === "running" || context.resume());
  // It does what it says, although the press itself may have unblocked the sound by now.
  $("sound").onclick = () => (muted.set($("sound").className === "on" ? "yes" : ""), listener());
}
