// Puts the nodes of a network on a grid, by simulated annealing: short links, few crossings, water running
// rightwards or down. The random numbers are seeded, so a site looks the same on every visit.

const MOVES_PER_NODE = 1500;

function seeded() {
  let seed = 1;
  return () => (seed = (seed * 48271) % 2147483647) / 2147483647;
}

const turn = (a, b, c) => (b.x - a.x) * (c.y - a.y) - (b.y - a.y) * (c.x - a.x);
const cross = (a, b, c, d) => turn(a, b, c) * turn(a, b, d) < 0 && turn(c, d, a) * turn(c, d, b) < 0;

function blocks(node, a, b) {
  if ((node.x - a.x) * (node.x - b.x) + (node.y - a.y) * (node.y - b.y) >= 0) return false;
  return turn(a, b, node) ** 2 < 0.21 * ((b.x - a.x) ** 2 + (b.y - a.y) ** 2);
}

// The part of the whole cost that depends on where `node` is.
function cost(node, nodes, edges, upright) {
  let sum = 0;
  for (const edge of edges) {
    const { a, b } = edge;
    if (a !== node && b !== node) {
      sum += 4 * blocks(node, a, b);
      continue;
    }
    const [dx, dy] = [b.x - a.x, b.y - a.y];
    const [along, across] = upright ? [dy, dx] : [dx, dy];
    sum += 1.5 * (dx * dx + dy * dy) ** 0.7 + edge.directed * (along < 0 ? 0.9 : across ? 0.25 : 0);
    for (const other of nodes) sum += 4 * blocks(other, a, b);
    for (const other of edges) sum += 3 * cross(a, b, other.a, other.b);
  }
  return sum + (node.kind === "source") * 0.2 * (upright ? node.y : node.x);
}

// Sets x and y on each node, to whole numbers from 0 with no empty row or column.
export function place(nodes, edges, columns, rows) {
  const random = seeded();
  const cells = Array.from({ length: columns * rows }, (_, n) => nodes[n]);
  const put = (node, cell) => (cells[cell] = node) && Object.assign(node, { x: cell % columns, y: Math.floor(cell / columns) });
  nodes.forEach(put);
  const price = (node) => (node ? cost(node, nodes, edges, rows > columns) : 0);
  const moves = MOVES_PER_NODE * nodes.length;
  for (let move = 0; move < moves; move++) {
    const heat = 6 * 0.015 ** (move / moves);
    const node = nodes[Math.floor(random() * nodes.length)];
    const [from, to] = [node.y * columns + node.x, Math.floor(random() * cells.length)];
    const other = cells[to];
    const before = price(node) + price(other);
    put(other, from);
    put(node, to);
    if (price(node) + price(other) - before <= -heat * Math.log(random())) continue;
    put(other, to);
    put(node, from);
  }
  for (const axis of ["x", "y"]) {
    const used = [...new Set(nodes.map((node) => node[axis]))].sort((a, b) => a - b);
    nodes.forEach((node) => (node[axis] = used.indexOf(node[axis])));
  }
}
