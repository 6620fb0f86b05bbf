// Polls the topology while the page is in view, and fills in the picture and the panel beside it.

import { distance, Drawing, NOTABLE, quantile } from "./drawing.js";
import { arrange } from "./layout.js";
import { hasPosition, Mesh, SOME_LOSS } from "./mesh.js";
import { ago, fill, part, percent, rateOf, showFound, showPanel } from "./panel.js";

/** @typedef {import("./layout.js").Point} Point */

const METRES_PER_DEGREE = 111195;
const MAX_LABEL = 24;

const search = /** @type {HTMLInputElement} */ (part("search"));
const drawing = new Drawing(part("map"), (id) => location.replace(`#${id}`));

let mesh = new Mesh({ protocol: "", router_id: "", nodes: [], links: [], properties: { path_to: null, path: [], lost: [], events: [] } });
/** `key` stands for all that the places depend on. */
let layout = { key: "", byPosition: false, metresPerUnit: 0, places: /** @type {Map<string, Point>} */ (new Map()) };
/** The user's choice, if there has been one. @type {boolean | undefined} */
let wantsPositions;

const chosenNode = () => mesh.nodes.get(location.hash.slice(1));

/** Positions in units of a typical link's length, with north up. */
function projected() {
  const known = mesh.all.filter(hasPosition), origin = known[0].properties;
  const narrowing = Math.cos(Number(origin.latitude) * Math.PI / 180);
  const metres = new Map(known.map(({ id, properties: { latitude, longitude } }) => {
    const east = (Number(longitude) - Number(origin.longitude) + 540) % 360 - 180, south = Number(origin.latitude) - Number(latitude);
    return [id, { x: east * narrowing * METRES_PER_DEGREE, y: south * METRES_PER_DEGREE }];
  }));
  const lengths = mesh.graph.links.map(({ source, target }) => {
    const [from, to] = [metres.get(source), metres.get(target)];
    return from && to ? distance(from, to) : 0;
  });
  const unit = quantile(lengths.filter(Boolean), 0.5) ?? 100;
  return { unit, places: new Map([...metres].map(([id, { x, y }]) => [id, { x: x / unit, y: y / unit }])) };
}

function place() {
  const located = mesh.all.filter(hasPosition).length, links = [...mesh.graph.links, ...mesh.lastHeard()];
  const byPosition = located > 1 && (wantsPositions ?? 2 * located > mesh.all.length);
  part("geographic").hidden = located < 2;
  part("geographic").ariaPressed = String(byPosition);
  const pinned = byPosition ? projected() : undefined, index = new Map(mesh.all.map((node, at) => [node.id, at]));
  /** @param {string} id */
  const degree = (id) => mesh.linksOf(id).length || 1;
  /** @type {import("./layout.js").Spring[]} */
  const springs = links.map(({ source, target }) => {
    // Longer in a crowd, which needs the room.
    const [fewer, more] = [degree(source), degree(target)].sort((a, b) => a - b);
    const length = 1 + Math.sqrt(fewer - 1) / 3 + Math.sqrt(Math.max(more - 8, 0)) / 5;
    return [index.get(source) ?? 0, index.get(target) ?? 0, length];
  });
  const ends = links.map(({ source, target }) => [source, target].sort().join()).sort();
  const key = JSON.stringify([[...index.keys()], ends, pinned && [...pinned.places]]);
  if (key === layout.key) return;
  // A layout made before the nodes had reported their links is no good start.
  const known = new Set(layout.key && JSON.parse(layout.key)[1]);
  const isAlike = !layout.byPosition && ends.filter((each) => known.has(each)).length >= 0.7 * ends.length;
  const before = pinned?.places ?? (isAlike ? layout.places : new Map());
  const points = arrange(mesh.all.map((node) => before.get(node.id)), springs, byPosition, drawing.page.height > drawing.page.width);
  drawing.fitted ||= byPosition !== layout.byPosition;
  layout = { key, byPosition, metresPerUnit: pinned?.unit ?? 0, places: new Map(mesh.all.map((node, at) => [node.id, points[at]])) };
}

function showPicture() {
  const { graph } = mesh, chosen = chosenNode();
  const { routed, expected } = chosen && !chosen.lost ? mesh.pathTo(chosen.id) : { routed: [], expected: [] };
  const onPath = new Set([...routed, ...expected]);
  /** @param {string} id */
  const at = (id) => layout.places.get(id) ?? { x: 0, y: 0 };
  const dots = mesh.all.map((node) => {
    const { id, lost } = node, name = mesh.nameOf(id), kind = mesh.kindOf(node);
    const ring = id === chosen?.id ? "ring chosen" : id === graph.router_id ? "ring" : "";
    const importance = ring ? 4 : lost ? 3 : /gateway|troubled/.test(kind) ? 2 : onPath.has(id) ? 1 : 0;
    const rank = importance * NOTABLE + Math.min(mesh.linksOf(id).length, NOTABLE - 1);
    const label = name.length > MAX_LABEL ? `${name.slice(0, MAX_LABEL - 1)}…` : name;
    return { id, at: at(id), kind, ring, rank, label: lost ? `${label}, ${ago(lost.heard_s)}` : label };
  });
  const lines = [...graph.links].sort((a, b) => a.cost - b.cost).map((link) => {
    const { hops, rate_mbit_s, signal_dbm, loss } = link.properties, isLossy = Number(loss) >= SOME_LOSS;
    // A fast cable's rate is no news, and in a lab every link is one.
    const isCable = signal_dbm === null && Number(rate_mbit_s) >= 1000;
    const label = isLossy ? `loses ${percent(Number(loss))}` : hops && hops > 1 ? `${hops} hops` : isCable ? "" : rateOf(link.properties);
    return { from: at(link.source), to: at(link.target), kind: `link ${mesh.grade(link)}`, label, isNotable: isLossy };
  });
  const gone = mesh.lastHeard().map(({ source, target }) => ({ from: at(source), to: at(target), kind: "link gone", label: "" }));
  const routes = [{ points: routed.map(at), kind: "route" }, { points: expected.map(at), kind: "route expected" }];
  drawing.scene = { dots, lines: [...gone, ...lines], routes, metresPerUnit: layout.metresPerUnit };
  drawing.draw();
}

function show() {
  if (!mesh.all.length) return;
  showPanel(mesh, chosenNode());
  showFound(mesh, search.value);
  place();
  showPicture();
}

let [polls, timer] = [0, 0];

/** Each request makes the mesh report, so a hidden page makes none. */
async function poll() {
  if (document.hidden) return;
  const own = ++polls, to = location.hash.match(/^#(\d+\.\d+\.\d+\.\d+)$/)?.[1];
  let failure = "";
  try {
    const response = await fetch(to ? `topology.json?to=${to}` : "topology.json", { signal: AbortSignal.timeout(25000) });
    if (response.ok) mesh = new Mesh(await response.json());
    else failure = await response.text();
  } catch {
    failure = "the node does not answer";
  }
  if (own !== polls) return;
  // The page itself may be read across the mesh, so a large one is fetched less often.
  timer = setTimeout(poll, polls < 4 ? 1000 : Math.max(2000, 15 * mesh.all.length));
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
  part("panel").scrollTop = 0;
  show();
  pollNow();
});
document.addEventListener("visibilitychange", pollNow);
search.oninput = () => showFound(mesh, search.value);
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
