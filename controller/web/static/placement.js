// Puts the nodes of a network on a grid: short links, few crossings, water running rightwards or down.
// A sketch gives the overall shape, and simulated annealing tidies each neighbourhood. The random numbers are
// seeded, and effort is counted in work and not in time, so a site looks the same on every visit.
import { sketch } from "./sketch.js";

const MOVES_PER_NODE = 2500;
const MOST_WORK = 4e7; // tests of a link against a node or another link
const MOVES_IN_A_ROW = 8;
const REACH = 2; // cells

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

const lengthCosts = [];
const forLength = (squared) => (lengthCosts[squared] ??= 1.5 * squared ** 0.7);

// The part of the whole cost that depends on where `node` is.
function cost(node, upright) {
  let sum = node.isSource ? 0.2 * (upright ? node.y : node.x) : 0;
  for (const { a, b } of node.nearEdges) if (blocks(node, a, b)) sum += 4;
  for (const { a, b, directed } of node.edges) {
    const along = upright ? b.y - a.y : b.x - a.x;
    const across = upright ? b.x - a.x : b.y - a.y;
    sum += forLength(along * along + across * across) + (!directed ? 0 : along < 0 ? 0.9 : across ? 0.25 : 0);
    for (const other of node.nearNodes) if (blocks(other, a, b)) sum += 4;
    for (const other of node.nearEdges) if (cross(a, b, other.a, other.b)) sum += 3;
  }
  return sum;
}

// Only what lies round a node's own links can be in their way.
function lookAround(node, nodes, edges) {
  const ends = [node, ...node.edges.flatMap(({ a, b }) => [a, b])];
  const [xs, ys] = [ends.map(({ x }) => x), ends.map(({ y }) => y)];
  const [left, right] = [Math.min(...xs) - REACH, Math.max(...xs) + REACH];
  const [top, bottom] = [Math.min(...ys) - REACH, Math.max(...ys) + REACH];
  const within = (a, b) => (a.x >= left || b.x >= left) && (a.x <= right || b.x <= right) && (a.y >= top || b.y >= top) && (a.y <= bottom || b.y <= bottom);
  node.nearNodes = nodes.filter((other) => within(other, other));
  node.nearEdges = edges.filter(({ a, b }) => a !== node && b !== node && within(a, b));
}

// Halves the grid again and again, and gives each half its share of the nodes that lie on that side.
function spread(nodes, corner, size) {
  if (!nodes.length) return;
  if (size.x * size.y === 1) return void Object.assign(nodes[0], corner);
  const axis = size.x >= size.y ? "x" : "y";
  const half = size[axis] >> 1;
  const first = Math.round((nodes.length * half) / size[axis]);
  nodes.sort((one, other) => one[axis] - other[axis]);
  spread(nodes.slice(0, first), corner, { ...size, [axis]: half });
  spread(nodes.slice(first), { ...corner, [axis]: corner[axis] + half }, { ...size, [axis]: size[axis] - half });
}

function anneal(nodes, edges, columns, rows, random, { hottest, coldest, crossings }) {
  const cells = new Array(columns * rows).fill(null);
  const put = (node, x, y) => (cells[y * columns + x] = node) && ((node.x = x), (node.y = y));
  const pick = (among) => among[Math.floor(random() * among.length)];
  const shifted = (from, size) => Math.min(Math.max(from + Math.floor(random() * (2 * REACH + 1)) - REACH, 0), size - 1);
  let [moves, work] = [0, 0];
  const price = (node) => {
    if (!node) return 0;
    work += (node.edges.length + 1) * (node.nearEdges.length + node.nearNodes.length + 2);
    return cost(node, rows > columns);
  };
  const move = (node, heat) => {
    const edge = random() < 0.5 && pick(node.edges);
    const near = !edge ? node : edge.a === node ? edge.b : edge.a;
    const [fromX, fromY, toX, toY] = [node.x, node.y, shifted(near.x, columns), shifted(near.y, rows)];
    const other = cells[toY * columns + toX];
    const before = price(node) + price(other);
    put(other, fromX, fromY);
    put(node, toX, toY);
    if (price(node) + price(other) - before <= -heat * Math.log(random())) return;
    put(other, toX, toY);
    put(node, fromX, fromY);
  };
  nodes.forEach((node) => put(node, node.x, node.y));
  for (let done = 0; done < 1; done = Math.max(moves / MOVES_PER_NODE, work / MOST_WORK)) {
    const heat = hottest * (coldest / hottest) ** done;
    if (crossings) nodes.forEach((node) => lookAround(node, nodes, edges));
    for (const node of nodes) for (let n = 0; n < MOVES_IN_A_ROW; n++) move(node, heat);
    moves += MOVES_IN_A_ROW;
    if (crossings) work += nodes.length * (nodes.length + edges.length);
  }
}

// Sets column and row on each node, to whole numbers from 0 with none left empty.
export function place(nodes, edges, columns, rows) {
  const random = seeded();
  const pieces = sketch(nodes, edges, random).map(({ x, y }, n) => ({
    x: rows > columns ? y : x, y: rows > columns ? x : y, isSource: nodes[n].kind === "source", edges: [], nearNodes: [], nearEdges: [],
  }));
  const pieceOf = new Map(nodes.map((node, n) => [node, pieces[n]]));
  const joins = edges.map(({ a, b, directed }) => ({ a: pieceOf.get(a), b: pieceOf.get(b), directed }));
  for (const join of joins) for (const end of [join.a, join.b]) end.edges.push(join);
  spread([...pieces], { x: 0, y: 0 }, { x: columns, y: rows });
  // Lengths alone are cheap to judge, so they go first. With crossings, a large network cannot be cooled slowly, and
  // so must not be melted again.
  anneal(pieces, joins, columns, rows, random, { hottest: 3, coldest: 0.5, crossings: false });
  anneal(pieces, joins, columns, rows, random, { hottest: Math.min(3, 20 / Math.sqrt(nodes.length)), coldest: 0.1, crossings: true });
  for (const [axis, track] of [["x", "column"], ["y", "row"]]) {
    const used = [...new Set(pieces.map((piece) => piece[axis]))].sort((a, b) => a - b);
    nodes.forEach((node, n) => (node[track] = used.indexOf(pieces[n][axis])));
  }
}
