// Bends each link round the nodes in its way, and finds a free spot on it for its label.

export const NODE = { width: 124, height: 78 };
export const LABEL = { width: 84, height: 34 };

const BENDS = [0, 44, -44, 90, -90, 130, -130, 190, -190];
const SPOTS = [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74];
const STEPS = 80;

const near = (p, q, width, height) => Math.abs(p.x - q.x) < width / 2 && Math.abs(p.y - q.y) < height / 2;
const onNode = (point, node) => near(point, node, NODE.width + 4, NODE.height + 4);

// The points of a curve from a to b that lie outside both.
function curve(a, b, bend) {
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const points = Array.from({ length: STEPS + 1 }, (_, step) => {
    const t = step / STEPS;
    const aside = (2 * t * (1 - t) * bend) / length;
    return { x: a.x + t * (b.x - a.x) - aside * (b.y - a.y), y: a.y + t * (b.y - a.y) + aside * (b.x - a.x) };
  });
  return points.filter((point) => !onNode(point, a) && !onNode(point, b));
}

function* choices({ a, b }, nodes, done) {
  for (const bend of BENDS) {
    const points = curve(a, b, bend);
    const hidden = nodes.filter((node) => points.some((point) => onNode(point, node))).length;
    const covered = done.filter((edge) => points.some((point) => near(point, edge.spot, LABEL.width, LABEL.height))).length;
    for (const share of SPOTS) {
      const spot = points[Math.round(share * (points.length - 1))];
      const onNodes = nodes.filter((node) => near(spot, node, NODE.width + LABEL.width + 16, NODE.height + LABEL.height + 12));
      const onLabels = done.filter((edge) => near(spot, edge.spot, 2 * LABEL.width + 4, 2 * LABEL.height + 12));
      const onLines = done.filter((edge) => edge.points.some((point) => near(point, spot, LABEL.width, LABEL.height)));
      const faults = 12 * hidden + 10 * (onNodes.length + onLabels.length) + 3 * (covered + onLines.length);
      yield { points, spot, cost: faults + Math.abs(bend) / 60 + Math.abs(share - 0.5) };
    }
  }
}

// Sets points and spot on each edge. Short ones choose first, having the least room.
export function routeAll(nodes, edges) {
  const length = ({ a, b }) => Math.hypot(b.x - a.x, b.y - a.y);
  const done = [];
  for (const edge of [...edges].sort((one, other) => length(one) - length(other))) {
    const best = [...choices(edge, nodes, done)].reduce((one, other) => (other.cost < one.cost ? other : one));
    done.push(Object.assign(edge, best));
  }
}
