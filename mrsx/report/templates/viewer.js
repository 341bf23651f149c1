"use strict";
// Users' text enters the page through textContent only.
const byId = (id) => document.getElementById(id);
const scans = JSON.parse(byId("scans").textContent);
let scan, voxel;

function bytes(text) {
  const characters = atob(text), array = new Uint8Array(characters.length);
  for (let n = 0; n < array.length; n++) array[n] = characters.charCodeAt(n);
  return array;
}

const floats = (text) => new Float32Array(bytes(text).buffer);
const show = (x) => (x === null || Number.isNaN(x) ? "–" : !Number.isFinite(x) ? "∞" : Math.abs(x) >= 100 && Math.abs(x) < 1e6 ? x.toFixed(0) : x.toPrecision(3));

function add(parent, tag, text, attributes = {}) {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

function offer(id, labels) {
  const select = byId(id), before = select.selectedOptions[0]?.textContent;
  select.replaceChildren();
  labels.forEach((label, n) => add(select, "option", label, { value: n }));
  select.value = Math.max(0, labels.map(String).indexOf(before));
  select.parentNode.hidden = labels.length < 2;
}

function fillTable(table, rows) {
  table.replaceChildren();
  const body = add(table, "tbody");
  rows.forEach((cells, n) => {
    const row = add(body, "tr");
    cells.forEach((cell, c) => add(row, n && c ? "td" : "th", typeof cell === "string" ? cell : show(cell)));
  });
}

function halves(text) {
  return Float32Array.from(new Uint16Array(bytes(text).buffer), (bits) => {
    const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
    const size = exponent === 31 ? (fraction ? NaN : Infinity) : (exponent ? 1 + fraction : 2 * fraction) * 2 ** (exponent - 15);
    return bits >> 15 ? -size : size;
  });
}

// An array is decoded when it is first shown.
function numbers(packed) {
  const decode = { u1: bytes, u2: (text) => new Uint16Array(bytes(text).buffer), f2: halves, f4: floats }[packed.type];
  packed.values ??= packed.scale ? decode(packed.text).map((x) => x * packed.scale) : decode(packed.text);
  return packed.values;
}

function unpack(packed) {
  const place = packed.place.map(numbers), count = place[0].length, slices = new Map();
  place[packed.view.through].forEach((slice, v) => (slices.get(slice) ?? slices.set(slice, []).get(slice)).push(v));
  return {
    ...packed, count, place, slices,
    voxel: Object.fromEntries(Object.entries(packed.voxel).map(([name, each]) => [name, numbers(each)])),
    shown: numbers(packed.shown), levels: numbers(packed.curves.levels), ranges: numbers(packed.curves.ranges),
  };
}

const address = (v) => `(${scan.place.map((axis) => axis[v]).join(", ")})`;
const apart = (v, w) => Math.hypot(...scan.place.map((axis) => axis[v] - axis[w]));

function drawSpectrum() {
  const svg = byId("spectrum"), { points, ppm: [left, right] } = scan.curves;
  svg.replaceChildren();
  if (!scan.shown.length || Number.isNaN(scan.voxel.snr[voxel])) {
    add(svg, "text", "This voxel was not fitted.", { x: 20, y: 60 });
    return;
  }
  const row = scan.shown.reduce((best, v, n) => (apart(v, voxel) < apart(scan.shown[best], voxel) ? n : best), 0);
  if (scan.shown[row] !== voxel) {
    const words = `The spectrum of ${address(scan.shown[row])}, the nearest that this page holds`;
    add(svg, "text", words, { x: 708, y: 16, "text-anchor": "end", fill: "#a84300", "font-weight": 600 });
  }
  const [peaks, baseline, residual] = [0, 1, 2].map((c) => {
    const at = 3 * row + c;
    return Array.from(scan.levels.subarray(at * points, (at + 1) * points), (x) => scan.ranges[2 * at] + (x / 255) * scan.ranges[2 * at + 1]);
  });
  const model = peaks.map((x, n) => x + baseline[n]), data = model.map((x, n) => x + residual[n]);
  const low = Math.min(...data, ...baseline), top = Math.max(...data, ...model);
  const raised = residual.map((x) => x + top + 0.04 * (top - low) - Math.min(...residual)), high = Math.max(...raised);
  const x = (n) => 12 + (696 * n) / (points - 1), y = (value) => 332 - (306 * (value - low)) / (high - low || 1);
  const step = left - right > 1.5 ? 0.5 : 0.1;
  for (let ppm = Math.ceil(right / step) * step; ppm <= left + 0.011; ppm += step) {
    const at = x(((left - ppm) / (left - right)) * (points - 1));
    add(svg, "path", undefined, { d: `M${at} 26V340`, stroke: "#eef1f4" });
    add(svg, "text", ppm.toFixed(1), { x: at, y: 355, "text-anchor": "middle" });
  }
  add(svg, "text", "chemical shift (ppm)", { x: 360, y: 374, "text-anchor": "middle" });
  const curves = [["data", data, "#1c2430", 0.8], ["fit", model, "#d55e00", 1.4], ["baseline", baseline, "#0072b2", 1.2], ["residual", raised, "#7a8594", 0.8]];
  curves.forEach(([name, values, stroke, width], c) => {
    const d = values.map((value, n) => `${n ? "L" : "M"}${x(n).toFixed(1)} ${y(value).toFixed(1)}`).join("");
    add(svg, "path", undefined, { d, stroke, fill: "none", "stroke-width": width, "data-curve": name });
    add(svg, "text", `— ${name}`, { x: 12 + 85 * c, y: 16, fill: stroke });
  });
}

function draw() {
  const quantity = scan.quantities[byId("quantity").value], names = scan.metabolites, m = +byId("metabolite").value;
  offer("error", quantity.errors.map((error) => error.title));
  const error = quantity.errors[byId("error").value], of = (entry, n) => numbers(entry.values[n]);
  byId("maps").replaceChildren();
  byId("maps").hidden = byId("map-help").hidden = scan.count === 1;
  byId("metabolite").parentNode.hidden = scan.count === 1;
  byId("opacity").parentNode.hidden = !scan.backdrop;
  if (scan.count > 1) {
    drawMap(`${names[m]} (${quantity.title})`, of(quantity, m), VIRIDIS);
    drawMap(`its ${error.title}`, of(error, m), MAGMA);
    drawMap("SNR", scan.voxel.snr, VIRIDIS);
    drawMap("FWHM (Hz)", scan.voxel.fwhm, MAGMA);
  }
  const own = Object.fromEntries(Object.entries(scan.voxel).map(([name, values]) => [name, values[voxel]]));
  byId("chosen").textContent = [
    `Voxel ${address(voxel)}: ${scan.statuses[own.status]}${own.quality ? "" : ", fails the quality limits"}`, scan.reasons[own.reason],
    `SNR ${show(own.snr)}`, `FWHM ${show(own.fwhm)} Hz`, `residual ${show(own.misfit)} × noise`,
    own.gm >= 0 && `GM ${Math.round(100 * own.gm)}%, WM ${Math.round(100 * own.wm)}%`, scan.several_echoes && "shortest echo shown",
  ].filter(Boolean).join(" · ");
  drawSpectrum();
  const row = (name, n) => [name, of(quantity, n)[voxel], of(error, n)[voxel], (100 * of(error, n)[voxel]) / of(quantity, n)[voxel]];
  fillTable(byId("values"), [["", quantity.title, error.title, "%"], ...names.map(row)]);
}

function nearMiddle(slice) {
  const here = scan.slices.get(slice), middle = scan.place.map((axis) => here.reduce((sum, v) => sum + axis[v], 0) / here.length);
  const distance = (v) => Math.hypot(...scan.place.map((axis, a) => axis[v] - middle[a])) + (scan.voxel.quality[v] ? 0 : 1e3);
  return here.reduce((best, v) => (distance(v) < distance(best) ? v : best));
}

function openScan() {
  scan = unpack(scans[byId("scan").value]);
  const slices = [...scan.slices.keys()].sort((a, b) => a - b);
  offer("metabolite", scan.metabolites);
  offer("quantity", scan.quantities.map((quantity) => quantity.title));
  offer("slice", slices);
  byId("slice").value = slices.length >> 1;
  voxel = nearMiddle(slices[slices.length >> 1]);
  byId("orientation").textContent = !scan.view.sides ? "The scan has no position, so its maps are in grid order."
    : scan.view.sides[0] === "L" ? "The subject's left is on the left." : "The subject faces right.";
  byId("scan-notes").replaceChildren();
  scan.notes.forEach((note) => add(byId("scan-notes"), "li", note));
  byId("scan-budget").hidden = !scan.budget.length;
  const columns = Object.keys(scan.budget[0] ?? {}).filter((name) => name !== "meaning");
  fillTable(byId("scan-budget").querySelector("table"), [columns, ...scan.budget.map((row) => columns.map((name) => row[name]))]);
  draw();
}

function start() {
  offer("scan", scans.map((each) => each.label));
  byId("scan").onchange = openScan;
  byId("metabolite").onchange = byId("quantity").onchange = byId("error").onchange = byId("opacity").oninput = draw;
  byId("slice").onchange = (event) => {
    voxel = nearMiddle(+event.target.selectedOptions[0].textContent);
    draw();
  };
  openScan();
}
