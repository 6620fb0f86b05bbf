// Polls the topology while the page is in view, and fills in the picture and the panel beside it.
// Whatever comes from the mesh is set as text, never as markup.

import { distance, Drawing, mark, NOTABLE, quantile, shape } from "./drawing.js";
import { arrange } from "./layout.js";

/** @typedef {import("./layout.js").Point} Point */
/**
 * @typedef {{reported: boolean, announces: string[], key_fingerprints: string[], latitude: number | null, longitude: number | null, problems: string[]}} Facts
 * @typedef {{id: string, label?: string, properties: Facts}} MeshNode
 * @typedef {{hops: number | null, up: boolean | null, rate_mbit_s: number | null, signal_dbm: number | null}} Figures
 * @typedef {{source: string, target: string, cost: number, properties: Figures}} Link
 * @typedef {{path_to: string | null, path: string[]}} Path
 * @typedef {{protocol: string, router_id: string, nodes: MeshNode[], links: Link[], properties: Path}} Graph
 */

const METRES_PER_DEGREE = 111195;
const MAX_FOUND = 8;
const MAX_LABEL = 24;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const search = /** @type {HTMLInputElement} */ (part("search"));
const drawing = new Drawing(part("map"), (id) => location.replace(`#${id}`));

/** @type {Graph} */
let graph = { protocol: "", router_id: "", nodes: [], links: [], properties: { path_to: null, path: [] } };
/** @type {Map<string, MeshNode>} */
let nodes = new Map();
/** @type {Map<string, Link[]>} */
let linksOf = new Map();
/** `key` stands for all that the places depend on. */
let layout = { key: "", byPosition: false, metresPerUnit: 0, places: /** @type {Map<string, Point>} */ (new Map()) };
/** The user's choice, if there has been one. @type {boolean | undefined} */
let wantsPositions;

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/**
 * Leaves a part alone if it is unchanged, so that focus and selected text survive a poll.
 * @param {string} id
 * @param {(Node | string)[]} children
 */
function fill(id, ...children) {
  const fresh = element("div", "", ...children);
  if (fresh.innerHTML !== part(id).innerHTML) part(id).replaceChildren(...fresh.childNodes);
}

/** @param {string} id */
const nameOf = (id) => nodes.get(id)?.label || id;
/** @param {string} id */
const anchor = (id, text = nameOf(id)) => Object.assign(element("a", "", text), { href: `#${id}` });
/** @param {MeshNode} node */
const isGateway = (node) => node.properties.announces.includes("0.0.0.0/0");
/** @param {MeshNode} node */
const hasPosition = (node) => node.properties.latitude !== null;
/** @type {(link: Link, id: string) => string} */
const otherEnd = (link, id) => link.source === id ? link.target : link.source;
/** @type {(count: number, thing: string) => string} */
const counted = (count, thing) => `${count}\u00a0${thing}${count === 1 ? "" : "s"}`;
/** @param {Figures} figures */
const rateOf = ({ rate_mbit_s: rate }) => rate === null ? "" : rate < 1000 ? `${rate} Mb/s` : `${rate / 1000} Gb/s`;
/** @param {Figures} figures */
const signalOf = ({ signal_dbm: signal }) => signal === null ? "" : `${signal} dBm`;
const chosenNode = () => nodes.get(location.hash.slice(1));

/** Positions in units of a typical link's length, with north up. */
function projected() {
  const known = graph.nodes.filter(hasPosition), origin = known[0].properties;
  const narrowing = Math.cos(Number(origin.latitude) * Math.PI / 180);
  const metres = new Map(known.map(({ id, properties: { latitude, longitude } }) => {
    const east = (Number(longitude) - Number(origin.longitude) + 540) % 360 - 180, south = Number(origin.latitude) - Number(latitude);
    return [id, { x: east * narrowing * METRES_PER_DEGREE, y: south * METRES_PER_DEGREE }];
  }));
  const lengths = graph.links.map(({ source, target }) => {
    const [from, to] = [metres.get(source), metres.get(target)];
    return from && to ? distance(from, to) : 0;
  });
  const unit = quantile(lengths.filter(Boolean), 0.5) ?? 100;
  return { unit, places: new Map([...metres].map(([id, { x, y }]) => [id, { x: x / unit, y: y / unit }])) };
}

function place() {
  const located = graph.nodes.filter(hasPosition).length;
  const byPosition = located > 1 && (wantsPositions ?? located === graph.nodes.length);
  part("geographic").hidden = located < 2;
  part("geographic").ariaPressed = String(byPosition);
  const pinned = byPosition ? projected() : undefined, index = new Map(graph.nodes.map((node, at) => [node.id, at]));
  /** @param {string} id */
  const degree = (id) => linksOf.get(id)?.length ?? 0;
  /** @type {import("./layout.js").Spring[]} */
  const springs = graph.links.map(({ source, target }) => {
    // Longer in a crowd, which needs the room.
    const [fewer, more] = [degree(source), degree(target)].sort((a, b) => a - b);
    const length = 1 + Math.sqrt(fewer - 1) / 3 + Math.sqrt(Math.max(more - 8, 0)) / 5;
    return [index.get(source) ?? 0, index.get(target) ?? 0, length];
  });
  const ends = graph.links.map(({ source, target }) => [source, target].sort().join()).sort();
  const key = JSON.stringify([[...index.keys()], ends, pinned && [...pinned.places]]);
  if (key === layout.key) return;
  // A layout made before the nodes had reported their links is no good start.
  const known = new Set(layout.key && JSON.parse(layout.key)[1]);
  const isAlike = !layout.byPosition && ends.filter((each) => known.has(each)).length >= 0.7 * ends.length;
  const before = pinned?.places ?? (isAlike ? layout.places : new Map());
  const points = arrange(graph.nodes.map((node) => before.get(node.id)), springs, byPosition, drawing.page.height > drawing.page.width);
  drawing.fitted ||= byPosition !== layout.byPosition;
  layout = { key, byPosition, metresPerUnit: pinned?.unit ?? 0, places: new Map(graph.nodes.map((node, at) => [node.id, points[at]])) };
}

/**
 * Dijkstra's; empty if there is no path.
 * @param {string} from
 * @param {string} to
 */
function cheapestPath(from, to) {
  const open = new Map([[from, { cost: 0, path: [from] }]]), done = new Set();
  while (open.size) {
    const [id, { cost, path }] = [...open].reduce((a, b) => b[1].cost < a[1].cost ? b : a);
    if (id === to) return path;
    open.delete(id);
    done.add(id);
    for (const link of linksOf.get(id) ?? []) {
      const next = otherEnd(link, id), total = cost + link.cost;
      if (link.properties.up === false || done.has(next) || total >= (open.get(next)?.cost ?? Infinity)) continue;
      open.set(next, { cost: total, path: [...path, next] });
    }
  }
  return [];
}

/**
 * The hops that routing tables have confirmed, and the cheapest way on from the last of them.
 * @param {string} to
 */
function pathTo(to) {
  const routed = graph.properties.path_to === to ? graph.properties.path : [graph.router_id];
  return { routed, expected: cheapestPath(routed[routed.length - 1], to) };
}

/** Each protocol has its own unit of cost, so links are graded against the mesh's good ones. */
function costLimits() {
  const good = quantile(graph.links.filter((link) => link.properties.up).map((link) => link.cost), 0.1) ?? 1;
  return { fair: Math.ceil(2.5 * good), poor: Math.ceil(6 * good) };
}

/** @type {(link: Link, limits: {fair: number, poor: number}) => string} */
function grade({ cost, properties: { up } }, { fair, poor }) {
  if (!up) return up === null ? "guessed" : "down";
  return cost >= poor ? "poor" : cost >= fair ? "fair" : "good";
}

/** @param {MeshNode} node */
function kindOf(node) {
  const { problems, reported } = node.properties;
  return [isGateway(node) && "gateway", problems.length && "troubled", !reported && "silent"].filter(Boolean).join(" ");
}

function showPicture() {
  const chosen = chosenNode()?.id, limits = costLimits();
  const { routed, expected } = chosen ? pathTo(chosen) : { routed: [], expected: [] }, onPath = new Set([...routed, ...expected]);
  /** @param {string} id */
  const at = (id) => layout.places.get(id) ?? { x: 0, y: 0 };
  const dots = graph.nodes.map((node) => {
    const { id } = node, name = nameOf(id), kind = kindOf(node);
    const ring = id === chosen ? "ring chosen" : id === graph.router_id ? "ring" : "";
    const importance = ring ? 3 : /gateway|troubled/.test(kind) ? 2 : onPath.has(id) ? 1 : 0;
    const rank = importance * NOTABLE + Math.min(linksOf.get(id)?.length ?? 0, NOTABLE - 1);
    return { id, at: at(id), kind, ring, rank, label: name.length > MAX_LABEL ? `${name.slice(0, MAX_LABEL - 1)}…` : name };
  });
  const lines = [...graph.links].sort((a, b) => a.cost - b.cost).map((link) => {
    const { hops, rate_mbit_s, signal_dbm } = link.properties;
    // A fast cable's rate is no news, and in a lab every link is one.
    const isCable = signal_dbm === null && Number(rate_mbit_s) >= 1000;
    const figures = [!isCable && rateOf(link.properties), signalOf(link.properties), hops && hops > 1 && `${hops} hops`];
    return { from: at(link.source), to: at(link.target), kind: `link ${grade(link, limits)}`, label: figures.filter(Boolean).join(", ") };
  });
  const routes = [{ points: routed.map(at), kind: "route" }, { points: expected.map(at), kind: "route expected" }];
  drawing.scene = { dots, lines, routes, metresPerUnit: layout.metresPerUnit };
  drawing.draw();
}

function showLegend() {
  const limits = costLimits(), { fair, poor } = limits, middle = { x: 10, y: 7 };
  const used = [...graph.links.map((link) => grade(link, limits)), ...graph.nodes.map(kindOf), "good fair poor"].join();
  /** @type {(sample: SVGElement, text: string) => HTMLElement} */
  const entry = (sample, text) => {
    const picture = shape("svg", {});
    picture.append(sample);
    return element("li", "", picture, text);
  };
  const lines = { good: `cost under ${fair}`, fair: `under ${poor}`, poor: `${poor} or more`, down: "not usable", guessed: "known from a route" };
  const marks = { gateway: "gateway", troubled: "problem", silent: "no report" };
  /** @param {Record<string, string>} entries */
  const inUse = (entries) => Object.entries(entries).filter(([kind]) => used.includes(kind));
  fill(
    "legend",
    ...inUse(lines).map(([kind, text]) => entry(shape("line", { x1: 0, x2: 20, y1: 7, y2: 7, class: `link ${kind}` }), text)),
    entry(shape("circle", { cx: 10, cy: 7, r: 6, class: "ring" }), "this node"),
    ...inUse(marks).map(([kind, text]) => entry(mark(middle, 4, kind), text)),
  );
}

/** @param {string} to */
function describePath(to) {
  const { routed, expected } = pathTo(to);
  /** @param {string[]} ids */
  const chain = (ids) => ids.flatMap((id) => [" → ", anchor(id)]).slice(1);
  if (routed.includes(to)) return [element("p", "", `Route, ${counted(routed.length - 1, "hop")}: `, ...chain(routed))];
  const none = graph.properties.path_to === to ? "This node has no route to it now." : "Asking for the route…";
  const start = routed.length > 1 ? ["The route begins ", ...chain(routed), "."] : [none];
  const rest = expected.length ? [`The cheapest path${routed.length > 1 ? " from there" : ""}: `, ...chain(expected)] : ["No usable links lead there."];
  return [element("p", "", ...start), element("p", "", ...rest)];
}

/** @param {string} id */
function linkTable(id) {
  const links = (linksOf.get(id) ?? []).filter((link) => link.properties.up !== null).sort((a, b) => a.cost - b.cost);
  const rows = links.map((link) => {
    const { cost, properties } = link;
    const cells = [anchor(otherEnd(link, id)), properties.up ? `${cost}` : "not usable", rateOf(properties), signalOf(properties)];
    return element("tr", "", ...cells.map((cell) => element("td", "", cell || "–")));
  });
  const heading = element("tr", "", ...["Neighbour", "Cost", "Rate", "Signal"].map((title) => element("th", "", title)));
  return rows.length ? element("table", "", heading, ...rows) : "";
}

function showChosen() {
  const node = chosenNode();
  if (!node) return fill("chosen", element("p", "faint", "Choose a node to see the path to it, and its links."));
  const { id, properties: { reported, announces, key_fingerprints, latitude, longitude, problems } } = node;
  const facts = [
    [id, isGateway(node) && "gateway", id === graph.router_id && "this node"].filter(Boolean).join(", "),
    latitude === null ? "" : `At ${latitude.toFixed(5)}, ${longitude?.toFixed(5)}`,
    announces.length ? `Announces ${announces.join(", ")}` : "",
    key_fingerprints.length ? `Holds ${counted(key_fingerprints.length, "key")}: ${key_fingerprints.join(", ")}` : "",
    reported ? "" : "It has not reported. It may be out of reach.",
  ];
  fill(
    "chosen",
    element("h2", "", nameOf(id)),
    ...facts.filter(Boolean).map((fact) => element("p", "faint", fact)),
    ...problems.map((problem) => element("p", "problem", problem)),
    ...(id === graph.router_id ? [] : describePath(id)),
    linkTable(id),
  );
}

function showFound() {
  const wanted = search.value.trim().toLowerCase();
  const found = graph.nodes.filter(({ id }) => wanted && `${nameOf(id)} ${id}`.toLowerCase().includes(wanted));
  const rows = found.slice(0, MAX_FOUND).map(({ id, label }) => element("li", "", anchor(id, label ? `${label} (${id})` : id)));
  const remark = found.length > MAX_FOUND ? `and ${found.length - MAX_FOUND} more` : wanted && !found.length ? "No node matches." : "";
  fill("found", ...rows, element("li", "faint", remark));
}

function show() {
  if (!graph.nodes.length) return;
  const problems = graph.nodes.flatMap(({ id, properties }) =>
    properties.problems.map((problem) => element("li", "", anchor(id), ": ", element("span", "problem", problem)))
  );
  const [links, gateways] = [graph.links.filter((link) => link.properties.hops === 1), graph.nodes.filter(isGateway)];
  const counts = [counted(nodes.size, "node"), counted(links.length, "link"), counted(gateways.length, "gateway"), counted(problems.length, "problem")];
  fill("title", document.title = `The mesh from ${nameOf(graph.router_id)}`);
  fill("summary", [graph.protocol, ...counts].join(" · "));
  fill("problems", ...(problems.length ? [element("h2", "", "Problems"), element("ul", "", ...problems)] : []));
  showLegend();
  showFound();
  showChosen();
  place();
  showPicture();
}

/** @param {Graph} fresh */
function adopt(fresh) {
  graph = fresh;
  nodes = new Map(graph.nodes.map((node) => [node.id, node]));
  linksOf = new Map(graph.nodes.map((node) => [node.id, []]));
  for (const link of graph.links) [link.source, link.target].forEach((id) => linksOf.get(id)?.push(link));
}

let [polls, timer] = [0, 0];

/** Each request makes the mesh report, so a hidden page makes none. */
async function poll() {
  if (document.hidden) return;
  const own = ++polls, to = location.hash.match(/^#(\d+\.\d+\.\d+\.\d+)$/)?.[1];
  let failure = "";
  try {
    const response = await fetch(to ? `topology.json?to=${to}` : "topology.json", { signal: AbortSignal.timeout(25000) });
    if (response.ok) adopt(await response.json());
    else failure = await response.text();
  } catch {
    failure = "the node does not answer";
  }
  if (own !== polls) return;
  // The page itself may be read across the mesh, so a large one is fetched less often.
  timer = setTimeout(poll, polls < 4 ? 1000 : Math.max(2000, 15 * nodes.size));
  fill("failure", failure && `Not live: ${failure}`);
  document.body.classList.toggle("stale", Boolean(failure));
  show();
}

function pollNow() {
  clearTimeout(timer);
  poll();
}

addEventListener("hashchange", () => {
  const point = layout.places.get(chosenNode()?.id ?? "");
  if (point) drawing.reveal(point);
  search.value = "";
  show();
  pollNow();
});
document.addEventListener("visibilitychange", pollNow);
search.oninput = showFound;
search.addEventListener("keydown", (event) => {
  if (event.key === "Enter") part("found").querySelector("a")?.click();
});
part("closer").onclick = () => drawing.zoom(1.6);
part("further").onclick = () => drawing.zoom(1 / 1.6);
part("fit").onclick = () => {
  drawing.fitted = true;
  drawing.draw();
};
part("geographic").onclick = () => {
  wantsPositions = !layout.byPosition;
  show();
};
poll();
