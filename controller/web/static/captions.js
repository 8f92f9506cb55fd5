// Seen from afar, the diagram's own text would be too small to read. Captions stand in for it, as on a map: they keep
// their size, and appear where there is room. Trouble and what is searched for come first, and may cover other boxes.
import { fill, h } from "./dom.js";
import { badge, nameParts } from "./format.js";

const MOST_URGENT = 150;
const CLEAR = 3; // pixels
const WIDEST = 11; // em
const OF_A_CELL = 0.8; // the rest is left for the links
const ARROWS = "→↘↓↙←↖↑↗";
const RANKS = ["high", "tagged", "medium", "low", "bad", "guess", "spare", "hand"];
const CALM = RANKS.length + 1;

function rank({ face, found, current }) {
  const place = RANKS.findIndex((name) => face.classes.includes(name));
  return current ? -2 : found ? -1 : place >= 0 ? place : face.alarm ? RANKS.length : CALM;
}

const ruler = document.createElement("canvas").getContext("2d");
const widths = new Map();

function widthOf(text) {
  const shape = text.replace(/\d/g, "0"); // digits are of one width, and values keep changing
  if (!widths.has(shape)) widths.set(shape, ruler.measureText(shape).width);
  return widths.get(shape);
}

// Breaks between the parts of a name, and within one only if no caption could hold it.
function wrap(text, width, widest) {
  const lines = [""];
  for (const part of nameParts(text).flatMap((one) => (widthOf(one) > widest ? [...one] : [one]))) {
    if (lines.at(-1) && widthOf(lines.at(-1) + part) > width) lines.push("");
    lines[lines.length - 1] += part;
  }
  return lines;
}

// The ways to caption a thing, the fullest first.
function wordings({ kind, name, face, heading }, urgent) {
  const arrow = face.direction ? `${ARROWS.at(Math.round(heading / 45) % 8)} ` : "";
  const value = (kind === "source" ? "target " : arrow) + face.value;
  if (urgent) {
    const words = [face.tags?.length > 0 && "TAGGED OUT", face.flag].filter(Boolean);
    const tags = (face.tags ?? []).slice(0, 1).flatMap(({ user, since }) => [`by ${user}`, since]);
    return [[value, ...words, ...tags], [value, ...words], words].map((values) => ({ name, values }));
  }
  return kind === "link" ? [{ values: [value] }] : [{ name, values: [value] }, { name, values: [] }];
}

const apart = (one, other) =>
  2 * Math.abs(one.x - other.x) >= one.width + other.width + CLEAR || 2 * Math.abs(one.y - other.y) >= one.height + other.height + CLEAR;

function draw(thing, { title, values, x, y, width }, scale, open) {
  const { face } = thing;
  const water = face.water && h("span", { class: "strip" }, h("span", { style: `left: ${face.water[0]}%; right: ${100 - face.water[1]}%` }));
  thing.caption ??= h("div", { onclick: () => open(thing) });
  thing.caption.className = ["caption", ...thing.classes].join(" ");
  thing.caption.style.cssText = `left: ${x / scale}px; top: ${y / scale}px; width: ${width}px; scale: ${1 / scale}`;
  const lines = [...title.map((line) => h("span", { class: "title" }, line)), ...values.map((line) => h("span", { class: "value" }, line))];
  fill(thing.caption, lines, water, face.alarm && badge(face.alarm));
  return thing.caption;
}

// `plane` and `cell` are the sizes of the whole and of a cell of its grid. Gives the things that have a caption.
export function showCaptions(layer, things, { scale, plane, cell }, open) {
  const style = getComputedStyle(layer);
  const [em, font] = [parseFloat(style.fontSize), `600 ${style.fontSize} ${style.fontFamily}`];
  if (layer.dataset.font !== font) widths.clear();
  layer.dataset.font = ruler.font = font;
  const room = { width: OF_A_CELL * cell.width * scale, height: OF_A_CELL * cell.height * scale };
  const inside = (at, size, whole) => Math.min(Math.max(at * scale, size / 2 + em), whole * scale - size / 2 - em);

  const taken = new Map();
  for (const [place, thing] of things.map((one) => [rank(one), one]).sort(([one], [other]) => one - other)) {
    const urgent = place < CALM && taken.size < MOST_URGENT;
    for (const { name, values } of wordings(thing, urgent)) {
      const title = name ? wrap(name, Math.min(Math.max(room.width, urgent ? 8 * em : 0), WIDEST * em) - em, (WIDEST - 1) * em) : [];
      const width = Math.ceil(Math.max(...[...title, ...values].map(widthOf)) + 0.7 * em);
      const height = (1.15 * (title.length + values.length) + (thing.face.water ? 0.85 : 0.35)) * em;
      if (!urgent && (width > room.width || height > room.height)) continue;
      const box = { title, values, width, height, x: inside(thing.x, width, plane.width), y: inside(thing.y, height, plane.height) };
      if (![...taken.values()].every((other) => apart(box, other))) continue;
      taken.set(thing, box);
      break;
    }
  }
  const captions = [...taken].map(([thing, box]) => draw(thing, box, scale, open));
  if (captions.length !== layer.children.length || captions.some((one, n) => one !== layer.children[n])) layer.replaceChildren(...captions);
  return taken;
}
