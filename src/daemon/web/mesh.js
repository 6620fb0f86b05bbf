// One answer of the daemon, and what follows from it: paths, and how good each link is.

import { quantile } from "./drawing.js";

/**
 * @typedef {{latitude: number | null, longitude: number | null, position_s: number | null}} Place
 * @typedef {{reported: boolean, announces: string[], key_fingerprints: string[], problems: string[], gateway: string | null}} Said
 * @typedef {Place & {address: string, name: string | null, heard_s: number, heard_by: string | null}} Lost
 * @typedef {{id: string, label?: string | null, properties: Place & Said, lost?: Lost}} MeshNode
 * @typedef {{hops: number | null, up: boolean | null, rate_mbit_s: number | null, signal_dbm: number | null, loss: number | null}} Figures
 * @typedef {{source: string, target: string, cost: number, properties: Figures}} Link
 * @typedef {{ago_s: number, event: string, state: string, detail: string}} Happening
 * @typedef {{path_to: string | null, path: string[], lost: Lost[], events: Happening[]}} Properties
 * @typedef {{protocol: string, router_id: string, nodes: MeshNode[], links: Link[], properties: Properties}} Graph
 */

/** Of the lost nodes, so many of the latest are shown. */
const MAX_LOST = 50;
export const [SOME_LOSS, MUCH_LOSS] = [0.05, 0.18];
/** As multiples of the usual link's cost, since each protocol has a unit of its own. */
const [SLOW, VERY_SLOW] = [2.5, 6];

/** @param {MeshNode} node */
export const isGateway = (node) => node.properties.announces.includes("0.0.0.0/0");
/** @param {MeshNode} node */
export const hasPosition = (node) => node.properties.latitude !== null;
/** @type {(link: Link, id: string) => string} */
export const otherEnd = (link, id) => link.source === id ? link.target : link.source;

export class Mesh {
  /** @param {Graph} graph */
  constructor(graph) {
    this.graph = graph;
    const silent = { reported: false, announces: [], key_fingerprints: [], problems: [], gateway: null };
    /** @type {MeshNode[]} */
    this.lost = [...graph.properties.lost].sort((a, b) => a.heard_s - b.heard_s).slice(0, MAX_LOST)
      .map((lost) => ({ id: lost.address, label: lost.name, properties: { ...lost, ...silent }, lost }));
    this.all = [...graph.nodes, ...this.lost];
    this.nodes = new Map(this.all.map((node) => [node.id, node]));
    /** @type {Map<string, Link[]>} */
    this.around = new Map(this.all.map((node) => [node.id, []]));
    for (const link of graph.links) [link.source, link.target].forEach((id) => this.around.get(id)?.push(link));
    /** The nodes that have each problem. @type {Map<string, string[]>} */
    this.problems = new Map();
    for (const { id, properties } of graph.nodes) {
      for (const problem of properties.problems) this.problems.set(problem, [...this.problems.get(problem) ?? [], id]);
    }
    this.usualCost = quantile(graph.links.filter((link) => link.properties.up).map((link) => link.cost), 0.4) ?? 1;
  }

  /** @param {string} id */
  nameOf(id) {
    return this.nodes.get(id)?.label || id;
  }

  /** @param {string} id */
  linksOf(id) {
    return this.around.get(id) ?? [];
  }

  /**
   * A problem that most nodes have, such as the want of a gateway, marks none of them.
   * @param {MeshNode} node
   */
  kindOf(node) {
    const { problems, reported } = node.properties, most = Math.max(2, this.graph.nodes.length / 2);
    const isTroubled = problems.some((problem) => Number(this.problems.get(problem)?.length) <= most);
    return node.lost ? "lost" : [isGateway(node) && "gateway", isTroubled && "troubled", !reported && "silent"].filter(Boolean).join(" ");
  }

  /** From each lost node to the one that heard it last. */
  lastHeard() {
    const ends = this.lost.map(({ id, lost }) => ({ source: id, target: lost?.heard_by ?? "" }));
    return ends.filter(({ target }) => this.nodes.has(target));
  }

  /** @param {Link} link */
  grade({ cost, properties: { up, loss } }) {
    if (!up) return up === null ? "guessed" : "down";
    if (Number(loss) >= MUCH_LOSS || cost >= VERY_SLOW * this.usualCost) return "poor";
    return Number(loss) >= SOME_LOSS || cost >= SLOW * this.usualCost ? "fair" : "good";
  }

  /**
   * Dijkstra's; empty if there is no path.
   * @param {string} from
   * @param {string} to
   */
  cheapestPath(from, to) {
    const open = new Map([[from, { cost: 0, path: [from] }]]), done = new Set();
    while (open.size) {
      const [id, { cost, path }] = [...open].reduce((a, b) => b[1].cost < a[1].cost ? b : a);
      if (id === to) return path;
      open.delete(id);
      done.add(id);
      for (const link of this.linksOf(id)) {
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
  pathTo(to) {
    const { properties, router_id } = this.graph, routed = properties.path_to === to ? properties.path : [router_id];
    return { routed, expected: this.cheapestPath(routed[routed.length - 1], to) };
  }

  /** @param {string[]} path */
  linksAlong(path) {
    return path.slice(1).flatMap((id, at) => this.linksOf(id).filter((link) => otherEnd(link, id) === path[at]));
  }
}
