// Where to draw each node. Distances on the page follow distances in hops, by stochastic gradient
// descent on the stress.

/** @typedef {{x: number, y: number}} Point */
/** @typedef {[from: number, to: number, length: number]} Spring */

/** How many moves one layout may make, so that a phone manages a large mesh. */
const BUDGET = 6e6;

/** Seeded, so that a mesh looks the same at each visit. */
function generator() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

/**
 * The length of the shortest path between each pair, row by row; 0 where there is none.
 * @param {number} count
 * @param {Spring[]} springs
 */
function distances(count, springs) {
  /** @type {[number, number][][]} */
  const around = Array.from({ length: count }, () => []);
  for (const [from, to, length] of springs) {
    around[from].push([to, length]);
    around[to].push([from, length]);
  }
  const table = new Float32Array(count * count);
  for (let start = 0; start < count; start++) {
    const row = table.subarray(start * count, (start + 1) * count), queue = [start];
    // Breadth first, which is exact enough: the springs' lengths differ little.
    for (const from of queue) {
      for (const [to, length] of around[from]) {
        if (to === start || row[to]) continue;
        row[to] = row[from] + length;
        queue.push(to);
      }
    }
  }
  return table;
}

/**
 * Turns the points so that they spread most from left to right, or from top to bottom.
 * @param {Point[]} points
 * @param {boolean} upright
 */
function level(points, upright) {
  /** @param {(point: Point) => number} of */
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [x, y] = [mean((p) => p.x), mean((p) => p.y)];
  const spread = Math.atan2(2 * mean((p) => (p.x - x) * (p.y - y)), mean((p) => (p.x - x) ** 2 - (p.y - y) ** 2)) / 2;
  const angle = spread + (upright ? Math.PI / 2 : 0), [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map((p) => ({ x: p.x * cos + p.y * sin, y: p.y * cos - p.x * sin }));
}

/**
 * @param {(Point | undefined)[]} before Where each node is now. Unless many are new, they move little.
 * @param {Spring[]} springs
 * @param {boolean} pinned Whether those with a place must keep it.
 * @param {boolean} upright Whether the page is taller than wide.
 * @returns {Point[]}
 */
export function arrange(before, springs, pinned, upright) {
  const count = before.length, random = generator(), placed = before.filter((point) => point !== undefined);
  if (pinned && placed.length === count) return placed;
  const afresh = !pinned && placed.length < 0.8 * count;
  const table = distances(count, springs), longest = table.reduce((a, b) => Math.max(a, b), 1);
  const start = before.map((point) => point ?? { x: (placed[0]?.x ?? 0) + random(), y: (placed[0]?.y ?? 0) + random() });
  const [xs, ys] = [Float64Array.from(start, (p) => p.x), Float64Array.from(start, (p) => p.y)];

  const rounds = Math.max(8, Math.min(60, Math.floor(BUDGET / count ** 2)));
  const order = before.map((_, index) => index).filter((index) => !(pinned && before[index]));
  for (let round = 0; round < rounds; round++) {
    /** @param {number} first */
    const cooled = (first) => first * (0.02 / first) ** (round / (rounds - 1));
    const [hot, mild] = [cooled(longest ** 2), cooled(0.3)];
    for (let at = order.length - 1; at > 0; at--) {
      const other = Math.floor(random() * (at + 1));
      [order[at], order[other]] = [order[other], order[at]];
    }
    for (const node of order) {
      const step = afresh || !before[node] ? hot : mild, first = Math.floor(random() * count);
      for (let turn = 0; turn < count; turn++) {
        const other = (first + turn) % count, path = table[node * count + other];
        // Among pinned nodes, hops say nothing about long distances.
        if (other === node || (pinned && (!path || path > 2.5))) continue;
        const [dx, dy] = [xs[node] - xs[other], ys[node] - ys[other]], now = Math.sqrt(dx * dx + dy * dy) || 1e-6;
        const wanted = path || longest * 0.6;
        const share = Math.min(step / wanted ** 2, 1) * (now - wanted) / now;
        xs[node] -= share * dx;
        ys[node] -= share * dy;
      }
    }
  }
  const points = before.map((_, node) => ({ x: xs[node], y: ys[node] }));
  return afresh ? level(points, upright) : points;
}
