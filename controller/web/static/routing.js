// Gives each column and row of the grid the room that its boxes need, bends each link round the nodes in its way,
// and finds a free spot on it for its label. A box has its middle at x and y, and a width and a height.

export const GAPS = { width: 15, height: 13 }; // on each side of a label, for the arrow and the flag
const BENDS = [0, 44, -44, 90, -90, 130, -130, 190, -190];
const SPOTS = [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82];
const STEP = 8;
const MOST_STEPS = 240;
const POINT = { width: 0, height: 0 };

// Even tracks hold the nodes and odd ones lie between. A label is counted in the track halfway along its link.
function space(nodes, edges, track, axis, size) {
  const widths = new Array(2 * Math.max(...nodes.map((node) => node[track])) + 1).fill(0);
  const claim = (number, box) => (widths[number] = Math.max(widths[number], box[size]));
  nodes.forEach((node) => claim(2 * node[track], node));
  edges.forEach(({ a, b, label }) => label && claim(a[track] + b[track], label));
  let end = 0;
  const middles = widths.map((width) => (end += width + GAPS[size]) - width / 2);
  nodes.forEach((node) => (node[axis] = middles[2 * node[track]]));
}

// Whether a box of `size` at `spot` comes within `clear` of another.
const touches = (spot, size, box, clear = 4) =>
  2 * Math.abs(spot.x - box.x) < size.width + box.width + clear && 2 * Math.abs(spot.y - box.y) < size.height + box.height + clear;

const around = (points, margin = 0) => {
  const [xs, ys] = [points.map(({ x }) => x), points.map(({ y }) => y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left + 2 * margin, height: bottom - top + 2 * margin };
};

// The points of a curve from the rim of a to that of b.
function curve(a, b, bend) {
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const at = (t) => {
    const aside = (2 * t * (1 - t) * bend) / length;
    return { x: a.x + t * (b.x - a.x) - aside * (b.y - a.y), y: a.y + t * (b.y - a.y) + aside * (b.x - a.x) };
  };
  const rim = (node, inside) => {
    let outside = 1 - inside;
    for (let n = 0; n < 14; n++) {
      const t = (inside + outside) / 2;
      if (touches(at(t), POINT, node, 2)) inside = t;
      else outside = t;
    }
    return outside;
  };
  const [first, last, steps] = [rim(a, 0), rim(b, 1), Math.min(50 * Math.ceil(length / STEP / 50), MOST_STEPS)];
  return Array.from({ length: steps + 1 }, (_, step) => at(first + ((last - first) * step) / steps));
}

function route({ a, b, label }, nodes, done) {
  let best = { cost: Infinity };
  for (const bend of BENDS) {
    if (Math.abs(bend) / 60 >= best.cost) break;
    const points = curve(a, b, bend);
    const bounds = around(points);
    const reach = label ? around(points, Math.max(label.width, label.height)) : bounds;
    const others = nodes.filter((node) => touches(reach, reach, node));
    const lines = done.filter((edge) => touches(reach, reach, edge.bounds));
    const labels = done.map((edge) => edge.label).filter((box) => box && touches(reach, reach, box));
    const crossed = (boxes) => boxes.filter((box) => box !== a && box !== b && points.some((point) => touches(point, POINT, box))).length;
    const onTheWay = 12 * crossed(others) + 3 * crossed(labels) + Math.abs(bend) / 60;
    for (const share of SPOTS) {
      if (onTheWay + Math.abs(share - 0.5) >= best.cost) break;
      const spot = points[Math.round(share * (points.length - 1))];
      let cost = onTheWay + Math.abs(share - 0.5);
      if (label) {
        const box = { ...spot, width: label.width, height: label.height };
        cost += 100 * [...others, ...labels].filter((other) => touches(box, box, other, GAPS.height)).length;
        cost += 3 * lines.filter((edge) => touches(box, box, edge.bounds) && edge.points.some((point) => touches(point, POINT, box))).length;
      }
      if (cost < best.cost) best = { points, bounds, spot, cost };
    }
  }
  return best;
}

// Sets x and y on each node and label, and points on each edge. Gives the size of it all.
export function routeAll(nodes, edges, margin) {
  space(nodes, edges, "column", "x", "width");
  space(nodes, edges, "row", "y", "height");
  const length = ({ a, b }) => Math.hypot(b.x - a.x, b.y - a.y);
  const done = [];
  // Short links choose first, having the least room.
  for (const edge of [...edges].sort((one, other) => length(one) - length(other))) {
    const { points, bounds, spot } = route(edge, nodes, done);
    if (edge.label) Object.assign(edge.label, spot);
    done.push(Object.assign(edge, { points, bounds }));
  }
  const boxes = [...nodes, ...edges.flatMap(({ label, bounds }) => (label ? [label, bounds] : [bounds]))];
  const all = around(boxes.flatMap(({ x, y, width, height }) => [-1, 1].map((side) => ({ x: x + (side * width) / 2, y: y + (side * height) / 2 }))), margin);
  for (const spot of [...boxes, ...edges.flatMap((edge) => edge.points)]) {
    spot.x -= all.x - all.width / 2;
    spot.y -= all.y - all.height / 2;
  }
  return { width: all.width, height: all.height };
}
