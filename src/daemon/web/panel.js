// The words around the picture. Whatever comes from the mesh is set as text, never as markup.

import { mark, shape } from "./drawing.js";
import { isGateway, MUCH_LOSS, otherEnd, SOME_LOSS } from "./mesh.js";

/** @typedef {import("./mesh.js").Mesh} Mesh */
/** @typedef {import("./mesh.js").MeshNode} MeshNode */
/** @typedef {import("./mesh.js").Figures} Figures */

const MAX_FOUND = 8;
const MAX_NAMED = 3;

/** @param {string} id */
export const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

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
export function fill(id, ...children) {
  const fresh = element("div", "", ...children);
  if (fresh.innerHTML !== part(id).innerHTML) part(id).replaceChildren(...fresh.childNodes);
}

/** @type {(mesh: Mesh, id: string, text?: string) => HTMLElement} */
const anchor = (mesh, id, text = mesh.nameOf(id)) => Object.assign(element("a", "", text), { href: `#${id}` });
/** @type {(count: number, thing: string) => string} */
const counted = (count, thing) => `${count}\u00a0${thing}${count === 1 ? "" : "s"}`;
/** @param {number} share */
export const percent = (share) => `${Math.round(100 * share)}%`;
/** @param {Figures} figures */
export const rateOf = ({ rate_mbit_s: rate }) => rate === null ? "" : rate < 1000 ? `${rate} Mb/s` : `${rate / 1000} Gb/s`;
/** @param {Figures} figures */
const signalOf = ({ signal_dbm: dbm }) => dbm === null ? "" : `${dbm > -68 ? "strong" : dbm > -80 ? "fair" : "weak"}, ${dbm} dBm`;

/** @param {number} seconds */
export function ago(seconds) {
  const [count, unit] = seconds < 120 ? [seconds, "s"] : seconds < 7200 ? [seconds / 60, "min"] : [seconds / 3600, "h"];
  return `${Math.floor(count)}\u00a0${unit} ago`;
}

/** @type {(title: string, rows: HTMLElement[]) => HTMLElement[]} */
const section = (title, rows) => rows.length ? [element("h2", "", title), element("ul", "", ...rows)] : [];

/** @type {(mesh: Mesh, node: MeshNode) => (Node | string)[]} */
function lastHeard(mesh, { lost }) {
  if (!lost) return [];
  return lost.heard_by ? [`last heard ${ago(lost.heard_s)} by `, anchor(mesh, lost.heard_by)] : [`last reached ${ago(lost.heard_s)}`];
}

/** @type {(mesh: Mesh, ids: string[], ...text: (Node | string)[]) => HTMLElement} */
function about(mesh, ids, ...text) {
  const named = ids.slice(0, MAX_NAMED).flatMap((id) => [", ", anchor(mesh, id)]).slice(1);
  const more = ids.length > MAX_NAMED ? ` and ${ids.length - MAX_NAMED} more` : "";
  return element("li", "", element("b", "", ...named, more), ": ", ...text);
}

/** @type {(mesh: Mesh, isWanted?: (problem: string) => boolean) => HTMLElement[]} */
function problemRows(mesh, isWanted = () => true) {
  return [...mesh.problems].filter(([problem]) => isWanted(problem)).map(([problem, ids]) => {
    const [fault, ...cure] = problem.split("; ");
    return about(mesh, ids, element("span", "problem", fault), ["", ...cure].join("; "));
  });
}

/** @param {Mesh} mesh */
function showLegend(mesh) {
  const used = [...mesh.graph.links.map((link) => mesh.grade(link)), ...mesh.all.map((node) => mesh.kindOf(node)), "good"].join(), middle = { x: 10, y: 7 };
  /** @type {(sample: SVGElement, text: string) => HTMLElement} */
  const entry = (sample, text) => {
    const picture = shape("svg", {});
    picture.append(sample);
    return element("li", "", picture, text);
  };
  const lines = {
    good: "good",
    fair: "slow, or loses some",
    poor: "very slow, or loses much",
    down: "not usable",
    guessed: "known from a route",
  };
  const marks = { gateway: "gateway", troubled: "problem", silent: "no report", lost: "lost" };
  /** @param {Record<string, string>} entries */
  const inUse = (entries) => Object.entries(entries).filter(([kind]) => used.includes(kind));
  fill(
    "legend",
    ...inUse(lines).map(([kind, text]) => entry(shape("line", { x1: 0, x2: 20, y1: 7, y2: 7, class: `link ${kind}` }), text)),
    entry(shape("circle", { cx: 10, cy: 7, r: 6, class: "ring" }), "this node"),
    ...inUse(marks).map(([kind, text]) => entry(mark(middle, 4, kind), text)),
  );
}

/**
 * @param {Mesh} mesh
 * @param {string[]} path
 */
function describeLoss(mesh, path) {
  const links = mesh.linksAlong(path).sort((a, b) => Number(b.properties.loss) - Number(a.properties.loss));
  const loss = 1 - links.reduce((left, link) => left * (1 - Number(link.properties.loss)), 1);
  if (loss < SOME_LOSS) return "";
  const most = links.length > 1 ? [", most between ", anchor(mesh, links[0].source), " and ", anchor(mesh, links[0].target)] : [];
  return element("p", loss < MUCH_LOSS ? "" : "problem", `${percent(loss)} of packets are lost on the way`, ...most, ".");
}

/**
 * @param {Mesh} mesh
 * @param {string} to
 */
function describePath(mesh, to) {
  const { routed, expected } = mesh.pathTo(to), loss = describeLoss(mesh, [...routed, ...expected.slice(1)]);
  /** @param {string[]} ids */
  const chain = (ids) => ids.flatMap((id) => [" → ", anchor(mesh, id)]).slice(1);
  if (routed.includes(to)) return [loss, element("p", "", `Route, ${counted(routed.length - 1, "hop")}: `, ...chain(routed))];
  const none = mesh.graph.properties.path_to === to ? "This node has no route to it now." : "Asking for the route…";
  const start = routed.length > 1 ? ["The route begins ", ...chain(routed), "."] : [none];
  const rest = expected.length ? [`The cheapest path${routed.length > 1 ? " from there" : ""}: `, ...chain(expected)] : ["No usable links lead there."];
  return [loss, element("p", "", ...start), element("p", "", ...rest)];
}

/**
 * @param {Mesh} mesh
 * @param {string} id
 */
function linkTable(mesh, id) {
  const links = mesh.linksOf(id).filter((link) => link.properties.up !== null).sort((a, b) => a.cost - b.cost);
  const rows = links.map((link) => {
    const { properties } = link, loss = properties.loss === null ? "" : percent(properties.loss);
    const cells = [anchor(mesh, otherEnd(link, id)), properties.up ? loss : "not usable", rateOf(properties), signalOf(properties)];
    return element("tr", ["poor", "down"].includes(mesh.grade(link)) ? "problem" : "", ...cells.map((cell) => element("td", "", cell || "–")));
  });
  const heading = element("tr", "", ...["Neighbour", "Loses", "Speed", "Signal"].map((title) => element("th", "", title)));
  return rows.length ? element("table", "", heading, ...rows) : "";
}

/**
 * @param {Mesh} mesh
 * @param {MeshNode | undefined} node
 */
function showChosen(mesh, node) {
  if (!node) return fill("chosen");
  const { id, lost, properties: { reported, announces, key_fingerprints, latitude, longitude, position_s, problems, gateway } } = node;
  const isOwn = id === mesh.graph.router_id, place = `${latitude?.toFixed(5)}, ${longitude?.toFixed(5)}`;
  const facts = [
    [id, isGateway(node) && "gateway", isOwn && "this node"].filter(Boolean).join(", "),
    latitude === null ? "" : position_s === null ? `At ${place}` : `Was at ${place}, ${ago(position_s)}`,
    gateway && gateway !== id ? `Reaches the internet through ${mesh.nameOf(gateway)}` : "",
    announces.length ? `Announces ${announces.join(", ")}` : "",
    key_fingerprints.length ? `Holds ${counted(key_fingerprints.length, "key")}: ${key_fingerprints.join(", ")}` : "",
    reported || lost ? "" : "It has not reported. It may be out of reach.",
  ];
  fill(
    "chosen",
    element("h2", "", mesh.nameOf(id)),
    lost ? element("p", "problem", "Lost: ", ...lastHeard(mesh, node)) : "",
    element("ul", "", ...problemRows(mesh, (problem) => Boolean(lost) && problem.match(/[\d.]+\d/g)?.includes(id) === true)),
    ...problems.map((problem) => element("p", "problem", problem)),
    ...(isOwn || lost ? [] : describePath(mesh, id)),
    ...facts.filter(Boolean).map((fact) => element("p", "faint", fact)),
    linkTable(mesh, id),
  );
}

/**
 * @param {Mesh} mesh
 * @param {string} text
 */
export function showFound(mesh, text) {
  const wanted = text.trim().toLowerCase();
  const found = mesh.all.filter(({ id }) => wanted && `${mesh.nameOf(id)} ${id}`.toLowerCase().includes(wanted));
  const rows = found.slice(0, MAX_FOUND).map(({ id, label }) => element("li", "", anchor(mesh, id, label ? `${label} (${id})` : id)));
  const remark = found.length > MAX_FOUND ? `and ${found.length - MAX_FOUND} more` : wanted && !found.length ? "No node matches." : "";
  fill("found", ...rows, element("li", "faint", remark));
}

/**
 * How many nodes hold each set of keys, which shows when a change of key has reached them all.
 * @param {Mesh} mesh
 */
function keyRows(mesh) {
  const held = mesh.graph.nodes.map((node) => node.properties.key_fingerprints.join(", ")).filter(Boolean);
  return [...new Set(held)].map((keys) => element("li", "", `${keys} on ${counted(held.filter((each) => each === keys).length, "node")}`));
}

/**
 * @param {Mesh} mesh
 * @param {MeshNode | undefined} chosen
 */
export function showPanel(mesh, chosen) {
  const { nodes, links, protocol, router_id, properties: { lost, events } } = mesh.graph;
  const problems = problemRows(mesh);
  const trouble = [lost.length && `${counted(lost.length, "node")} lost`, problems.length && counted(problems.length, "problem")];
  const verdict = trouble.filter(Boolean).join(" · "), isKnown = nodes.every((node) => node.properties.reported);
  const direct = links.filter((link) => link.properties.hops === 1);
  const counts = [counted(nodes.length, "node"), counted(direct.length, "link"), counted(nodes.filter(isGateway).length, "gateway")];
  fill("title", document.title = `The mesh from ${mesh.nameOf(router_id)}`);
  fill("verdict", element("b", verdict && "problem", verdict || (isKnown ? "No problems" : "Not all have reported")));
  fill("summary", [protocol, ...counts].join(" · "));
  showChosen(mesh, chosen);
  fill(
    "trouble",
    ...section("Lost", mesh.lost.map((node) => about(mesh, [node.id], ...lastHeard(mesh, node)))),
    ...section("Problems", problems),
  );
  showLegend(mesh);
  const happened = events.map(({ ago_s, detail }) => element("li", "", element("span", "faint", `${ago(ago_s)}: `), detail.split("; ")[0]));
  fill("history", ...section("Keys", keyRows(mesh)), ...section("What happened", happened));
}
