// The picture: marks and labels that keep their size at any zoom, and dragging, pinching and tapping.

/** @typedef {import("./layout.js").Point} Point */
/** @typedef {{id: string, at: Point, label: string, kind: string, ring: string, rank: number}} Dot */
/** @typedef {{from: Point, to: Point, kind: string, label: string, isNotable?: boolean}} Line */
/** @typedef {{dots: Dot[], lines: Line[], routes: {points: Point[], kind: string}[], metresPerUnit: number}} Scene */
/** @typedef {[left: number, top: number, right: number, bottom: number]} Box */

/** Pixels around the mesh when it is fitted: at the sides, above, and below, where the buttons are. */
const MARGIN = { side: 36, top: 28, bottom: 64 };
const TAP_REACH = 24;
/** With more nodes in view, each label gets so many square pixels, or the mesh would vanish under them. */
const FEW_NODES = 40;
const AREA_PER_LABEL = 11000;
/** From this rank on, a node is labelled even if the label covers other nodes. */
export const NOTABLE = 1000;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
export function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/**
 * A gateway is a square, a node with a problem a triangle and a lost one a cross, so that colour is not the only sign.
 * @param {Point} at
 * @param {number} radius
 * @param {string} kind
 */
export function mark({ x, y }, radius, kind) {
  const r = Math.max(radius, 4) * 1.3, style = { class: `node ${kind}` };
  if (kind === "lost") return shape("path", { d: `M${x - r} ${y - r}l${2 * r} ${2 * r}m0 ${-2 * r}l${-2 * r} ${2 * r}`, ...style });
  if (kind.includes("gateway")) return shape("rect", { x: x - r, y: y - r, width: 2 * r, height: 2 * r, ...style });
  if (kind.includes("troubled")) return shape("path", { d: `M${x} ${y - 1.4 * r}l${1.3 * r} ${2.3 * r}h${-2.6 * r}z`, ...style });
  return shape("circle", { cx: x, cy: y, r: radius, ...style });
}

/**
 * @param {Point} a
 * @param {Point} b
 */
export const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

/** @type {(values: number[], share: number) => number | undefined} */
export const quantile = (values, share) => values.sort((a, b) => a - b)[Math.floor(values.length * share)];

/**
 * The range to show. It leaves out a few values that lie far from the rest, as wrong positions do.
 * @param {number[]} values
 * @param {number} slack How far beyond the bulk a value may lie, in widths of the bulk.
 */
function extent(values, slack) {
  const [low, high] = [quantile(values, 0.1) ?? 0, quantile(values, 0.9) ?? 0], reach = slack * (high - low) || Infinity;
  const near = values.filter((value) => low - reach <= value && value <= high + reach);
  return [near[0], near[near.length - 1]];
}

/** Sets labels where they cover no other, and leaves out those that find no room. */
class Labels {
  /** @type {Box[]} */
  taken = [];
  /** @type {SVGElement[]} */
  made = [];
  static ruler = /** @type {CanvasRenderingContext2D} */ (document.createElement("canvas").getContext("2d"));

  /** @param {DOMRect} page */
  constructor(page) {
    this.page = page;
  }

  /**
   * @param {string} text
   * @param {string} kind
   * @param {Point} at
   * @param {number} gap From `at` to the label's edge; with 0, it is centred there.
   * @param {Point[]} avoided
   */
  add(text, kind, at, gap, avoided) {
    Labels.ruler.font = `${kind === "strong" ? "bold 12" : kind.startsWith("figure") ? 11 : 12}px system-ui, sans-serif`;
    const half = Labels.ruler.measureText(text).width / 2 + 3;
    const offsets = gap ? [[0, gap + 9], [0, -gap - 9], [gap + half, 0], [-gap - half, 0]] : [[0, 0]];
    for (const [dx, dy] of offsets) {
      const [x, y] = [at.x + dx, at.y + dy], [left, top, right, bottom] = [x - half, y - 9, x + half, y + 9];
      if (left < 0 || top < 0 || right > this.page.width || bottom > this.page.height) continue;
      if (this.taken.some((box) => box[0] < right && left < box[2] && box[1] < bottom && top < box[3])) continue;
      if (avoided.some((p) => left - 2 < p.x && p.x < right + 2 && top - 1 < p.y && p.y < bottom + 1)) continue;
      this.taken.push([left, top, right, bottom]);
      this.made.push(shape("text", { x, y: y + 4, class: kind }, text));
      return;
    }
  }
}

export class Drawing {
  /** @type {Scene} */
  scene = { dots: [], lines: [], routes: [], metresPerUnit: 0 };
  /** The scene's point in the middle of the page, and pixels for each of its units. */
  view = { x: 0, y: 0, scale: 1 };
  /** The view follows the mesh until the user moves it. */
  fitted = true;
  /** @type {Map<number, Point>} */
  pointers = new Map();
  dragged = 0;
  frame = 0;

  /**
   * @param {Element & ElementCSSInlineStyle & GlobalEventHandlers} svg
   * @param {(id: string) => void} choose Called with "" for a tap beside every node.
   */
  constructor(svg, choose) {
    this.svg = svg;
    this.page = svg.getBoundingClientRect();
    new ResizeObserver(() => this.draw()).observe(svg);
    svg.onwheel = (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, this.pointOf(event));
    };
    svg.onpointerdown = (event) => {
      svg.setPointerCapture(event.pointerId);
      this.dragged = this.pointers.size ? Infinity : 0;
      this.pointers.set(event.pointerId, this.pointOf(event));
    };
    svg.onpointermove = (event) => this.drag(event.pointerId, this.pointOf(event));
    svg.onpointercancel = (event) => this.pointers.delete(event.pointerId);
    svg.onpointerup = (event) => {
      if (this.pointers.delete(event.pointerId) && this.dragged < 8) choose(this.nearest(this.pointOf(event)));
    };
  }

  /** @param {MouseEvent} event */
  pointOf(event) {
    return { x: event.clientX - this.page.left, y: event.clientY - this.page.top };
  }

  /** @param {Point} point */
  onPage({ x, y }) {
    const { view, page } = this;
    return { x: (x - view.x) * view.scale + page.width / 2, y: (y - view.y) * view.scale + page.height / 2 };
  }

  /** @param {Point} point */
  nearest(point) {
    const reaches = this.scene.dots.map((dot) => distance(this.onPage(dot.at), point));
    return this.scene.dots[reaches.indexOf(Math.min(TAP_REACH, ...reaches))]?.id ?? "";
  }

  /**
   * @param {number} pointer
   * @param {Point} to
   */
  drag(pointer, to) {
    const from = this.pointers.get(pointer), other = [...this.pointers].find(([id]) => id !== pointer)?.[1];
    if (!from) return;
    this.pointers.set(pointer, to);
    this.dragged += distance(from, to);
    if (this.dragged < 8) return;
    this.view.x -= (to.x - from.x) / this.view.scale / this.pointers.size;
    this.view.y -= (to.y - from.y) / this.view.scale / this.pointers.size;
    if (!other) return this.zoom(1);
    this.zoom((distance(to, other) + 1) / (distance(from, other) + 1), { x: (to.x + other.x) / 2, y: (to.y + other.y) / 2 });
  }

  /** @param {number} factor */
  zoom(factor, around = { x: this.page.width / 2, y: this.page.height / 2 }) {
    const { view, page } = this, scale = Math.min(Math.max(view.scale * factor, 1e-4), 1e5);
    view.x += (around.x - page.width / 2) * (1 / view.scale - 1 / scale);
    view.y += (around.y - page.height / 2) * (1 / view.scale - 1 / scale);
    [view.scale, this.fitted] = [scale, false];
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  /** @param {Point} point */
  reveal(point) {
    const { x, y } = this.onPage(point);
    if (x < 0 || y < 0 || x > this.page.width || y > this.page.height) Object.assign(this.view, point);
  }

  fit() {
    const [xs, ys] = [this.scene.dots.map((dot) => dot.at.x), this.scene.dots.map((dot) => dot.at.y)];
    const slack = this.scene.metresPerUnit && xs.length > 50 ? 2 : Infinity;
    const [left, right, top, bottom] = [...extent(xs, slack), ...extent(ys, slack)];
    const [width, height] = [this.page.width - 2 * MARGIN.side, this.page.height - MARGIN.top - MARGIN.bottom];
    const scale = Math.max(Math.min(width / (right - left), height / (bottom - top), 220), 1e-4);
    this.view = { x: (left + right) / 2, y: (top + bottom + (MARGIN.bottom - MARGIN.top) / scale) / 2, scale };
  }

  /** A bar of a round length, for a map by position. */
  scaleBar() {
    const perPixel = this.scene.metresPerUnit / this.view.scale, power = 10 ** Math.floor(Math.log10(100 * perPixel));
    const metres = power * ([5, 2].find((times) => times * power <= 100 * perPixel) ?? 1);
    const [end, y] = [16 + metres / perPixel, this.page.height - 14];
    const text = metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`;
    return [shape("line", { x1: 16, x2: end, y1: y, y2: y, class: "scale" }), shape("text", { x: (16 + end) / 2, y: y - 6 }, text)];
  }

  draw() {
    const { dots, lines, routes, metresPerUnit } = this.scene, page = this.page = this.svg.getBoundingClientRect();
    if (!dots.length) return;
    if (this.fitted) this.fit();
    const shown = dots.map((dot) => ({ ...dot, at: this.onPage(dot.at) }))
      .filter(({ at }) => at.x > -9 && at.y > -9 && at.x < page.width + 9 && at.y < page.height + 9)
      .sort((a, b) => a.rank - b.rank);
    const strokes = lines.map((line) => ({ ...line, from: this.onPage(line.from), to: this.onPage(line.to) }));
    const radius = Math.min(Math.max(Math.sqrt(page.width * page.height / shown.length) / 14, 2), 7);
    this.svg.style.setProperty("--width", `${radius / 2.6}px`);

    const labels = new Labels(page), points = shown.map((dot) => dot.at);
    const most = shown.length <= FEW_NODES ? Infinity : page.width * page.height / AREA_PER_LABEL;
    labels.taken.push([page.width - 250, page.height - 52, page.width, page.height], [0, page.height - 36, 130, page.height]);
    /** @type {(line: Line) => Point} */
    const middle = ({ from, to }) => ({ x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 });
    for (const line of strokes.filter((line) => line.isNotable && distance(line.from, line.to) > 40).reverse()) {
      if (labels.made.length < most / 2) labels.add(line.label, "figure notable", middle(line), 0, points);
    }
    for (const { label, at, ring, rank, kind } of [...shown].reverse()) {
      if (labels.made.length >= most) break;
      labels.add(label, ring ? "strong" : kind === "lost" ? kind : "", at, radius + (ring ? 6 : 3), rank >= NOTABLE ? [] : points);
    }
    for (const line of strokes.filter((line) => line.label && !line.isNotable && distance(line.from, line.to) >= 100)) {
      if (labels.made.length < most) labels.add(line.label, "figure", middle(line), 0, points);
    }
    this.svg.replaceChildren(
      ...strokes.map(({ from, to, kind }) => shape("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y, class: kind })),
      ...routes.map(({ points, kind }) =>
        shape("polyline", { points: points.map((p) => Object.values(this.onPage(p))).join(" "), class: kind })
      ),
      ...shown.map((dot) => mark(dot.at, radius, dot.kind)),
      ...shown.filter((dot) => dot.ring).map(({ at, ring }) => shape("circle", { cx: at.x, cy: at.y, r: radius + 5, class: ring })),
      ...labels.made,
      ...(metresPerUnit ? this.scaleBar() : []),
    );
  }
}
