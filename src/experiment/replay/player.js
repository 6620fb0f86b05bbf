/**
 * @typedef {[x: number, y: number, z: number]} Place
 * @typedef {[time: number, x: number, y: number, z: number]} Waypoint
 * @typedef {[sentAt: number, delivered: number, hops: number[]]} Packet Hops are pairs of node indices.
 * @typedef {{ends: [number, number], packets: Packet[]}} Flow
 * @typedef {[time: number, node: number, present: boolean]} Change
 * @typedef {{duration: number, range: number, ids: number[], tracks: Waypoint[][], flows: Flow[], presence: Change[],
 *   dropping: number[]}} Run
 */
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const SECONDS_SHOWN = 3;
const MARGIN = 28;

/** @param {string} id */
const control = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @type {Run} */
const run = JSON.parse(control("run").textContent ?? "");
const canvas = /** @type {HTMLCanvasElement} */ (document.getElementById("map"));
const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));

/** How many items have a time up to `time`. @param {(Waypoint | Packet | Change)[]} items @param {number} time */
function countUpTo(items, time) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle][0] <= time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** @param {Waypoint[]} track @param {number} time @returns {Place} */
function placeAt(track, time) {
  const leg = Math.max(countUpTo(track, time), 1);
  const [from, to] = [track[leg - 1], track[leg] ?? track[leg - 1]];
  const part = to[0] > from[0] ? (time - from[0]) / (to[0] - from[0]) : 0;
  const [x, y, z] = [1, 2, 3].map((axis) => from[axis] + (to[axis] - from[axis]) * part);
  return [x, y, z];
}

const [[left, right], [bottom, top_]] = [1, 2].map((axis) =>
  run.tracks.flat().reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
const dropping = new Set(run.dropping);
const deliveredBefore = run.flows.map((flow) => {
  let total = 0;
  return [0, ...flow.packets.map((packet) => (total += packet[1]))];
});

/** @param {number[]} from @param {number[]} to */
function segment(from, to) {
  pen.moveTo(from[0], from[1]);
  pen.lineTo(to[0], to[1]);
}

/** @param {Place[]} spots @param {number} reach In pixels. */
function drawLinks(spots, reach) {
  const byX = [...spots].sort((a, b) => a[0] - b[0]);
  pen.beginPath();
  byX.forEach((spot, index) => {
    for (let next = index + 1; next < byX.length && byX[next][0] - spot[0] <= reach; next++) {
      if (Math.hypot(...spot.map((value, axis) => byX[next][axis] - value)) <= reach) segment(spot, byX[next]);
    }
  });
  Object.assign(pen, { strokeStyle: "#e2e2e2", lineWidth: 1 }).stroke();
}

/** @param {Flow} flow @param {Packet} packet @param {Place[]} spots @param {string} colour */
function drawPacket(flow, [, delivered, hops], spots, colour) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 2.5 });
  pen.setLineDash(delivered ? [] : [5, 5]);
  pen.beginPath();
  for (let at = 0; at < hops.length; at += 2) segment(spots[hops[at]], spots[hops[at + 1]]);
  pen.stroke();
  pen.setLineDash([]);
  const [source, sink] = flow.ends.map((node) => spots[node]);
  pen.beginPath();
  pen.arc(sink[0], sink[1], 10, 0, 2 * Math.PI);
  pen.rect(source[0] - 8, source[1] - 8, 16, 16);
  if (!delivered) {
    const [x, y] = spots[hops.at(-1) ?? flow.ends[0]];
    segment([x - 11, y - 11], [x + 11, y + 11]);
    segment([x - 11, y + 11], [x + 11, y - 11]);
  }
  pen.stroke();
}

/** A round length, up to a fifth of the width. @param {number} scale @param {number} width @param {number} height */
function drawScaleBar(scale, width, height) {
  const most = width / 5 / scale;
  const unit = 10 ** Math.floor(Math.log10(most));
  const metres = unit * ([5, 2].find((factor) => factor * unit <= most) ?? 1);
  const [start, end, y] = [16, 16 + metres * scale, height - 8];
  pen.beginPath();
  [[start, y - 5], [start, y], [end, y], [end, y - 5]].forEach(([across, down]) => pen.lineTo(across, down));
  Object.assign(pen, { strokeStyle: "#333", lineWidth: 1 }).stroke();
  pen.fillText(metres < 1000 ? `${Number(metres.toPrecision(1))} m` : `${metres / 1000} km`, end + 6, y);
}

/** @param {number} time */
function draw(time) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  const scale = Math.min((width - 2 * MARGIN) / (right - left || 1), (height - 2 * MARGIN) / (top_ - bottom || 1));
  /** @type {Place[]} */
  const spots = run.tracks.map((track) => placeAt(track, time))
    .map(([x, y, z]) => [width / 2 + (x - (left + right) / 2) * scale, height / 2 - (y - (bottom + top_) / 2) * scale, z * scale]);
  const present = spots.map(() => true);
  for (const [, node, on] of run.presence.slice(0, countUpTo(run.presence, time))) present[node] = on;
  if (control("links").checked) drawLinks(spots.filter((_, node) => present[node]), run.range * scale);
  let [sent, delivered] = [0, 0];
  run.flows.forEach((flow, index) => {
    if (!["", String(index)].includes(control("flow").value)) return;
    const count = countUpTo(flow.packets, time);
    [sent, delivered] = [sent + count, delivered + deliveredBefore[index][count]];
    const latest = flow.packets[count - 1];
    if (latest && time - latest[0] < SECONDS_SHOWN) drawPacket(flow, latest, spots, COLOURS[index % COLOURS.length]);
  });
  Object.assign(pen, { fillStyle: "#333", font: "11px system-ui, sans-serif" });
  drawScaleBar(scale, width, height);
  spots.forEach(([x, y], node) => {
    if (!present[node]) return;
    pen.beginPath();
    pen.fillStyle = dropping.has(node) ? "#c00" : "#333";
    if (dropping.has(node)) [[0, -7], [6, 4], [-6, 4]].forEach(([across, down]) => pen.lineTo(x + across, y + down));
    else pen.arc(x, y, spots.length > 200 ? 2 : 4, 0, 2 * Math.PI);
    pen.fill();
    if (spots.length <= 200) pen.fillText(String(run.ids[node]), x + 10, y - 8);
  });
  control("time").value = String(time);
  control("clock").value = `${time.toFixed(1)} s: ${delivered} of ${sent} packets delivered`;
}

// A link such as replay.html#42 opens paused at that second.
let now = Math.min(Math.max(Number(location.hash.slice(1)) || 0, 0), run.duration);
let playing = !location.hash;
let lastFrame = performance.now();

/** @param {boolean} on */
function play(on) {
  [playing, lastFrame] = [on, performance.now()];
  control("play").textContent = on ? "Pause" : "Play";
  if (on && now >= run.duration) now = 0;
  draw(now);
}

/** @param {number} clock */
function frame(clock) {
  if (playing) {
    now = Math.min(now + (Math.max(clock - lastFrame, 0) / 1000) * Number(control("speed").value), run.duration);
    lastFrame = clock;
    if (now < run.duration) draw(now);
    else play(false);
  }
  requestAnimationFrame(frame);
}

control("dropping").hidden = dropping.size === 0;
control("time").max = String(run.duration);
run.flows.forEach((flow, index) => control("flow").append(new Option(flow.ends.map((node) => run.ids[node]).join(" → "), String(index))));
control("play").onclick = () => play(!playing);
control("time").oninput = () => draw((now = Number(control("time").value)));
control("flow").onchange = control("links").onchange = window.onresize = () => draw(now);
play(playing);
requestAnimationFrame(frame);
