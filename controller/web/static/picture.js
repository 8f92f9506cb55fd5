// The card that holds the diagram: its size, its zoom buttons, and the search that leads through it.
import { drawable, drawDiagram } from "./diagram.js";
import { $, fill } from "./dom.js";
import { live } from "./live.js";

let drawn = {};
let [hits, current] = [[], 0];

export const pictureIsOpen = () => !$("picture").hidden && $("picture").open;

function room() {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const tallest = Math.max(innerHeight - $("diagram").getBoundingClientRect().top - scrollY - 2.5 * rem, 20 * rem);
  const small = live.site.tanks.size <= 12;
  if (innerWidth <= 760) return { width: $("picture").clientWidth, height: small ? 2 * tallest : tallest * 0.85, tallest: tallest * 0.85 };
  return { width: $("picture").clientWidth, height: small ? tallest * 0.62 : tallest, tallest };
}

function showZoom({ scale, limits }) {
  $("zoom-further").disabled = $("zoom-whole").disabled = scale <= limits.fit;
  $("zoom-closer").disabled = scale >= limits.most;
}

// `isFound` is as for the diagram. `step` is 0 for a new search, 1 for its next hit and -1 for the one before.
export function showPicture(isFound, step) {
  const picture = $("picture");
  picture.hidden = !drawable(live.site);
  if (drawn.site !== live.site) {
    if (!drawn.site) picture.open = innerWidth > 760 || live.site.tanks.size <= 10;
    drawn = { site: live.site };
  }
  if (!pictureIsOpen()) return fill($("hits"));
  if (!(Math.abs(picture.clientWidth - drawn.width) < 24)) {
    Object.assign(drawn, { width: picture.clientWidth, diagram: drawDiagram($("diagram"), room(), showZoom) });
  }
  if (step != null) current = step && hits.length ? (current + step + hits.length) % hits.length : 0;
  hits = drawn.diagram.update(isFound, current);
  const place = current % hits.length;
  fill($("hits"), isFound && (hits.length ? `${place + 1} of ${hits.length}${hits.length > 1 ? ", Enter for the next" : ""}` : "None found"));
  if (step != null && hits.length) drawn.diagram.goTo(hits[place]);
}

for (const action of ["closer", "further", "whole"]) $(`zoom-${action}`).onclick = () => drawn.diagram.port[action]();
