// A rough picture of a network, in which things lie about as far apart as they are by its links.
// The method is stress minimisation by stochastic gradient descent.

const ROUNDS = 30;
const PAIRS_PER_NODE = 150;

// From each node to each other one, in links; `apart` where no way leads.
function distances(nodes, edges, apart) {
  const numbers = new Map(nodes.map((node, n) => [node, n]));
  const neighbours = nodes.map(() => []);
  for (const { a, b } of edges) {
    neighbours[numbers.get(a)].push(numbers.get(b));
    neighbours[numbers.get(b)].push(numbers.get(a));
  }
  const rows = nodes.map((_, first) => {
    const row = new Int16Array(nodes.length).fill(-1);
    row[first] = 0;
    const queue = [first];
    for (const at of queue) {
      for (const next of neighbours[at]) if (row[next] < 0) row[(queue.push(next), next)] = row[at] + 1;
    }
    return row.map((links) => (links < 0 ? apart : links));
  });
  return [rows, neighbours];
}

// Turns the picture so that it is longest along x, with the sources first.
function straighten(spots, nodes) {
  const mean = (of, among = spots) => among.reduce((sum, spot) => sum + of(spot), 0) / among.length;
  const [midX, midY] = [mean(({ x }) => x), mean(({ y }) => y)];
  const centred = spots.map(({ x, y }) => ({ x: x - midX, y: y - midY }));
  const angle = Math.atan2(2 * mean(({ x, y }) => x * y, centred), mean(({ x, y }) => x * x - y * y, centred)) / 2;
  const turned = centred.map(({ x, y }) => ({ x: x * Math.cos(angle) + y * Math.sin(angle), y: y * Math.cos(angle) - x * Math.sin(angle) }));
  const backwards = mean(({ x }) => x, turned.filter((_, n) => nodes[n].kind === "source")) > 0;
  return turned.map(({ x, y }) => ({ x: backwards ? -x : x, y }));
}

// Gives a spot for each node.
export function sketch(nodes, edges, random) {
  const [apart, neighbours] = distances(nodes, edges, Math.ceil(Math.sqrt(nodes.length)));
  const spots = nodes.map(() => ({ x: random(), y: random() }));
  const hottest = apart.reduce((most, row) => Math.max(most, ...row), 1) ** 2;
  for (let round = 0; round < ROUNDS; round++) {
    const step = hottest * (0.1 / hottest) ** (round / (ROUNDS - 1));
    const pull = (one, other) => {
      const [p, q, wanted] = [spots[one], spots[other], apart[one][other]];
      const [dx, dy] = [p.x - q.x, p.y - q.y];
      const length = Math.sqrt(dx * dx + dy * dy);
      if (!length) return;
      const share = (Math.min(step / wanted ** 2, 1) * (length - wanted)) / (2 * length);
      p.x -= share * dx;
      p.y -= share * dy;
      q.x += share * dx;
      q.y += share * dy;
    };
    for (let pair = 0; pair < PAIRS_PER_NODE * nodes.length; pair++) pull(pair % nodes.length, Math.floor(random() * nodes.length));
    neighbours.forEach((others, one) => others.forEach((other) => pull(one, other)));
  }
  return straighten(spots, nodes);
}
