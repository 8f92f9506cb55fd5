// The picture of the network, drawn from the site alone. Its boxes are ordinary buttons, so the browser wraps a long
// name, and the layout goes by the sizes that come out.
import { showCaptions } from "./captions.js";
import { fill, h, svg } from "./dom.js";
import { faceOf } from "./faces.js";
import { badge, count, nameParts } from "./format.js";
import { live } from "./live.js";
import { openPanel } from "./panel.js";
import { place } from "./placement.js";
import { GAPS, routeAll } from "./routing.js";
import { viewport } from "./viewport.js";

const READABLE = 0.88; // the smallest text, of 12.5 px, is then 11 px high
const [LARGEST_AT_FIRST, LARGEST] = [1.4, 2.5];
const MOST_TAB_STOPS = 40;
const MOST_TAGS = 2; // on one link; the tables and its details list them all
const MARGIN = 14;

export const drawable = (site) => site.tanks.size + site.sources.size <= 1000 && site.links.size <= 2000;

const open = ({ kind, name }) => openPanel(kind, name);

function thing(kind, name) {
  const made = { kind, name };
  return Object.assign(made, { element: h("button", { "aria-label": `${kind} ${name}`, onclick: () => open(made) }) });
}

function graph(site) {
  const nodes = new Map();
  for (const name of site.sources.keys()) nodes.set(name, thing("source", name));
  for (const name of site.tanks.keys()) nodes.set(name, thing("tank", name));
  const edges = [...site.links].map(([name, link]) => ({
    label: thing("link", name), a: nodes.get(link.tail), b: nodes.get(link.head), directed: link.kind !== "two_way", isPump: link.kind === "pump",
    pipe: svg("polyline", { class: "pipe" }), arrow: svg("path", { d: "M0 0L-11-6.5v13z" }),
  }));
  const previous = new Map();
  for (const [name, { zone }] of site.tanks) {
    if (previous.has(zone)) edges.push({ a: nodes.get(previous.get(zone)), b: nodes.get(name), directed: false, pipe: svg("polyline", { class: "pipe main" }) });
    previous.set(zone, name);
  }
  return [[...nodes.values()], edges];
}

const breakable = (name) => nameParts(name).flatMap((part, n) => (n ? [h("wbr"), part] : [part]));

function gauge({ water: [bottom, top], limits }) {
  const marks = limits.map((at) => h("span", { class: "limit", style: `bottom: ${at}%` }));
  return h("span", { class: "gauge" }, h("span", { class: "water", style: `bottom: ${bottom}%; top: ${100 - top}%` }), marks);
}

function tagCards(tags) {
  const cards = tags.slice(0, MOST_TAGS).map(({ title, note, user, since }) =>
    h("span", { class: "tag-card" }, h("b", {}, title), note && h("q", { title: note }, note), h("span", {}, `by ${user}`), h("span", {}, `since ${since}`)));
  return [...cards, tags.length > MOST_TAGS && h("b", {}, count(tags.length - MOST_TAGS, "more tag"))];
}

function dress(one) {
  const face = faceOf(one.kind, one.name);
  const look = JSON.stringify([face, one.found, one.current]);
  if (look === one.look) return;
  Object.assign(one, { face, look });
  one.classes = [one.kind, ...face.classes, one.found && "found", one.current && "current"].filter(Boolean);
  one.element.className = ["box", one.kind === "link" ? "label" : "node", ...one.classes].join(" ");
  one.element.title = [one.name, face.hint].filter(Boolean).join(": ");
  const lines = h("span", { class: "lines" }, h("span", { class: "value" }, face.value), face.notes.map((note) => h("span", { class: "small" }, note)));
  fill(
    one.element, h("span", { class: "title" }, breakable(one.name)), face.water && gauge(face), lines, tagCards(face.tags ?? []),
    face.flag && h("span", { class: "flag" }, face.flag), face.alarm && badge(face.alarm),
  );
}

const degrees = (from, to) => (Math.atan2(to.y - from.y, to.x - from.x) * 180) / Math.PI;

function showFlow(edge) {
  const { label, pipe, arrow, points } = edge;
  const { direction } = label.face;
  pipe.classList.toggle("current", label.current);
  if (edge.shown?.points === points && edge.shown.direction === direction) return;
  edge.shown = { points, direction };
  const [from, to] = direction < 0 ? [points[3], points[0]] : [points.at(-4), points.at(-1)];
  pipe.classList.toggle("still", !direction);
  arrow.setAttribute("class", direction ? "arrow" : "arrow still");
  arrow.setAttribute("visibility", direction || edge.isPump ? "visible" : "hidden");
  arrow.setAttribute("transform", `translate(${to.x} ${to.y}) rotate(${degrees(from, to)})`);
  label.heading = direction < 0 ? degrees(edge.b, edge.a) : degrees(edge.a, edge.b);
  label.element.style.setProperty("--heading", `${label.heading}deg`);
  label.element.dataset.arrow = Math.abs(label.heading - 90) < 30 ? "below" : "";
  label.element.dataset.flow = direction ? "moving" : edge.isPump ? "ready" : "none";
}

// A row is as high as its highest box, so this leans to the larger ones.
const usual = (boxes, size) => boxes.map((box) => box[size]).sort((a, b) => a - b)[Math.floor(0.7 * boxes.length)] ?? 0;

// A grid of about the shape of the room, with some cells to spare.
function arrange(nodes, labels, edges, room) {
  const [width, height] = ["width", "height"].map((size) => usual(nodes, size) + usual(labels, size) + 2 * GAPS[size]);
  const cells = nodes.length * 1.25 + (nodes.length < 12 ? 3 : 0);
  const fitting = Math.round(Math.sqrt((cells * room.width * height) / (room.height * width)));
  const readable = Math.floor((room.width / READABLE - 2 * MARGIN + width - usual(nodes, "width")) / width);
  // A large network in two columns is a tangle, so on a phone it is panned instead.
  const columns = nodes.length > 12 ? Math.max(fitting, Math.ceil(0.7 * Math.sqrt(cells))) : Math.max(Math.min(fitting, readable), 2);
  place(nodes, edges, columns, Math.max(Math.round(cells / columns), Math.ceil(nodes.length / columns)));
}

// `room` is the most that the view may take. `onZoom` is told of the viewport after each change of scale.
export function drawDiagram(view, room, onZoom) {
  const natural = parseFloat(getComputedStyle(document.documentElement).fontSize) / 15;
  const [nodes, edges] = graph(live.site);
  const links = edges.filter((edge) => edge.label);
  const labels = links.map((edge) => edge.label);
  const things = [...nodes, ...labels];
  const pipes = svg("svg", { class: "pipes", "aria-hidden": "true" }, edges.map((edge) => edge.pipe), links.map((edge) => edge.arrow));
  for (const { label, pipe } of links) {
    // Where links cross, this tells whose label it is.
    const follow = ({ type }) => pipe.classList.toggle("followed", type === "pointerenter" || type === "focus");
    for (const type of ["pointerenter", "pointerleave", "focus", "blur"]) label.element.addEventListener(type, follow);
  }
  const captions = h("div", { class: "captions", "aria-hidden": "true" });
  const plane = h("div", { class: "plane" }, pipes, things.map((one) => one.element), captions);
  const tagsNow = () => JSON.stringify(labels.map((label) => label.face.tags));
  let size, cell, laidOutFor;

  function caption() {
    const far = port.scale < READABLE * natural;
    plane.classList.toggle("far", far);
    const captioned = showCaptions(captions, far ? things : [], { scale: port.scale, plane: size, cell }, open);
    for (const one of things) one.element.classList.toggle("captioned", captioned.has(one));
  }
  let captionedAt;
  const port = viewport(view, plane, () => {
    if (captionedAt !== port.scale) caption();
    captionedAt = port.scale;
    onZoom(port);
  });

  function measure() {
    plane.classList.remove("far");
    for (const one of things) Object.assign(one, { width: one.element.offsetWidth, height: one.element.offsetHeight });
  }

  function layOut() {
    laidOutFor = tagsNow();
    size = routeAll(nodes, edges, MARGIN);
    const tracks = (track) => 1 + Math.max(...nodes.map((node) => node[track]));
    cell = { width: size.width / tracks("column"), height: size.height / tracks("row") };
    for (const { element, x, y } of things) Object.assign(element.style, { left: `${x}px`, top: `${y}px` });
    for (const { pipe, a, points, b } of edges) pipe.setAttribute("points", [a, ...points, b].map(({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" "));
    // A small network leaves room for the tables, unless its text would have to shrink for that.
    const fitIn = (height) => Math.min(room.width / size.width, height / size.height, LARGEST_AT_FIRST * natural);
    const fit = Math.max(fitIn(room.height), Math.min(fitIn(room.tallest), natural));
    view.style.height = `${Math.ceil(fit >= READABLE * natural ? size.height * fit + 2 : Math.min(size.height * natural + 2, room.tallest))}px`;
    captionedAt = null;
    port.resize(size, { fit, most: LARGEST * natural });
  }

  things.forEach(dress);
  measure();
  arrange(nodes, labels.filter((label) => !label.face.tags.length), edges, nodes.length > 12 ? { width: room.width, height: room.tallest } : room);
  layOut();

  return {
    port,
    // `isFound(kind, name)` is null while nothing is searched for. Gives the things that are found, in order.
    update(isFound, current) {
      const hits = isFound ? things.filter(({ kind, name }) => isFound(kind, name)) : [];
      hits.sort((one, other) => isFound(other.kind, other.name) - isFound(one.kind, one.name));
      const found = new Set(hits);
      for (const one of things) {
        Object.assign(one, { found: found.has(one), current: one === hits[current % hits.length] });
        const tabIndex = things.length <= MOST_TAB_STOPS || one.found ? 0 : -1;
        if (one.element.tabIndex !== tabIndex) one.element.tabIndex = tabIndex;
        dress(one);
      }
      if (tagsNow() !== laidOutFor) {
        measure();
        layOut();
      }
      links.forEach(showFlow);
      caption();
      return hits;
    },
    goTo: (one) => port.show(port.scale < READABLE * natural ? natural : port.scale, one),
  };
}
