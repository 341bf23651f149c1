"use strict";
// Users' text enters the page through textContent only.
const byId = (id) => document.getElementById(id);
const scans = JSON.parse(byId("scans").textContent);
const SIZE = 480;
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MAGMA = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
let scan, voxel;

const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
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

function unpack(packed) {
  const place = floats(packed.place), count = place.length / 3;
  const axis = (a) => Array.from({ length: count }, (_, v) => place[3 * v + a]);
  const withValues = (entry) => ({ ...entry, values: floats(entry.values) });
  return {
    ...packed, count, i: axis(0), j: axis(1), k: axis(2),
    voxel: Object.fromEntries(Object.entries(packed.voxel).map(([name, text]) => [name, floats(text)])),
    quantities: packed.quantities.map((q) => ({ ...withValues(q), errors: q.errors.map(withValues) })),
    shown: floats(packed.shown), levels: bytes(packed.curves.levels), ranges: floats(packed.curves.ranges),
  };
}

function colour(map, share) {
  const at = Math.min(Math.max(share, 0), 0.9999) * (map.length - 1), n = Math.floor(at);
  return `rgb(${map[n].map((c, x) => Math.round(c + (at - n) * (map[n + 1][x] - c)))})`;
}

function drawMap(title, valueOf, map) {
  const all = [...scan.i.keys()], here = all.filter((v) => scan.k[v] === scan.k[voxel]);
  const finite = all.filter((v) => Number.isFinite(valueOf(v))), good = finite.filter((v) => scan.voxel.quality[v]);
  const sorted = (good.length > 3 ? good : finite).map(valueOf).sort((a, b) => a - b);
  const [low, high] = [0.02, 0.98].map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? NaN);
  const [[i0, i1], [j0, j1]] = [scan.i, scan.j].map((x) => [x.reduce((a, b) => Math.min(a, b)), x.reduce((a, b) => Math.max(a, b))]);
  const cell = Math.max(1, Math.floor(SIZE / (Math.max(i1 - i0, j1 - j0) + 1)));
  const figure = add(byId("maps"), "figure");
  add(figure, "figcaption", title);
  const canvas = add(figure, "canvas", undefined, { width: cell * (i1 - i0 + 1), height: cell * (j1 - j0 + 1), tabindex: 0, "aria-label": title });
  const pen = canvas.getContext("2d"), corner = (v) => [(scan.i[v] - i0) * cell, (j1 - scan.j[v]) * cell];
  for (const v of here) {
    const [x, y] = corner(v), value = valueOf(v);
    pen.fillStyle = Number.isNaN(value) ? "#d5d9df" : colour(map, high > low ? (value - low) / (high - low) : 0.5);
    pen.fillRect(x, y, cell, cell);
    if (scan.voxel.quality[v]) continue;
    pen.strokeStyle = "#fff9";
    pen.stroke(new Path2D(`M${x} ${y}l${cell} ${cell}m0 ${-cell}l${-cell} ${cell}`));
  }
  for (const [style, width] of [["#fff", 7], ["#d55e00", 4]]) {
    Object.assign(pen, { strokeStyle: style, lineWidth: width }).strokeRect(...corner(voxel), cell, cell);
  }
  add(figure, "div", undefined, { class: "bar" }).style.background = `linear-gradient(90deg, ${map.map((c) => `rgb(${c})`)})`;
  const ends = add(figure, "div", undefined, { class: "ends" });
  [low, high].forEach((end) => add(ends, "span", show(end)));
  const choose = (i, j) => {
    voxel = here.find((v) => scan.i[v] === i && scan.j[v] === j) ?? voxel;
    const n = [...byId("maps").children].indexOf(figure);
    draw();
    byId("maps").children[n].querySelector("canvas").focus({ preventScroll: true });
  };
  canvas.onclick = (event) => {
    const step = (cell * canvas.clientWidth) / canvas.width;
    choose(i0 + Math.floor(event.offsetX / step), j1 - Math.floor(event.offsetY / step));
  };
  canvas.onkeydown = (event) => {
    const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!move) return;
    event.preventDefault();
    choose(scan.i[voxel] + move[0], scan.j[voxel] + move[1]);
  };
}

function drawSpectrum() {
  const svg = byId("spectrum"), row = scan.shown.indexOf(voxel), { points, ppm: [left, right] } = scan.curves;
  svg.replaceChildren();
  if (row < 0 || Number.isNaN(scan.voxel.snr[voxel])) {
    add(svg, "text", row < 0 ? "This page holds the spectra of only some voxels of so large a scan." : "This voxel was not fitted.", { x: 20, y: 60 });
    return;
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
  const error = quantity.errors[byId("error").value], of = (entry, n) => (v) => entry.values[v * names.length + n];
  byId("maps").replaceChildren();
  byId("maps").hidden = byId("map-help").hidden = scan.count === 1;
  byId("metabolite").parentNode.hidden = scan.count === 1;
  if (scan.count > 1) {
    drawMap(`${names[m]} (${quantity.title})`, of(quantity, m), VIRIDIS);
    drawMap(`its ${error.title}`, of(error, m), MAGMA);
    drawMap("SNR", (v) => scan.voxel.snr[v], VIRIDIS);
    drawMap("FWHM (Hz)", (v) => scan.voxel.fwhm[v], MAGMA);
  }
  const own = Object.fromEntries(Object.entries(scan.voxel).map(([name, values]) => [name, values[voxel]]));
  byId("chosen").textContent = [
    `Voxel (${scan.i[voxel]}, ${scan.j[voxel]}, ${scan.k[voxel]}): ${scan.statuses[own.status]}${own.quality ? "" : ", fails the quality limits"}`,
    `SNR ${show(own.snr)}`, `FWHM ${show(own.fwhm)} Hz`, `residual ${show(own.misfit)} × noise`,
    own.gm >= 0 && `GM ${Math.round(100 * own.gm)}%, WM ${Math.round(100 * own.wm)}%`, scan.several_echoes && "shortest echo shown",
  ].filter(Boolean).join(" · ");
  drawSpectrum();
  const row = (name, n) => [name, of(quantity, n)(voxel), of(error, n)(voxel), (100 * of(error, n)(voxel)) / of(quantity, n)(voxel)];
  fillTable(byId("values"), [["", quantity.title, error.title, "%"], ...names.map(row)]);
}

function nearMiddle(k) {
  const here = [...scan.i.keys()].filter((v) => scan.k[v] === k);
  const [i, j] = [scan.i, scan.j].map((x) => here.reduce((sum, v) => sum + x[v], 0) / here.length);
  const distance = (v) => Math.hypot(scan.i[v] - i, scan.j[v] - j) + (scan.voxel.quality[v] ? 0 : 1e3);
  return here.reduce((best, v) => (distance(v) < distance(best) ? v : best));
}

function openScan() {
  scan = unpack(scans[byId("scan").value]);
  const slices = [...new Set(scan.k)].sort((a, b) => a - b);
  offer("metabolite", scan.metabolites);
  offer("quantity", scan.quantities.map((quantity) => quantity.title));
  offer("slice", slices);
  byId("slice").value = slices.length >> 1;
  voxel = nearMiddle(slices[slices.length >> 1]);
  byId("scan-notes").replaceChildren();
  scan.notes.forEach((note) => add(byId("scan-notes"), "li", note));
  byId("scan-budget").hidden = !scan.budget.length;
  const columns = Object.keys(scan.budget[0] ?? {}).filter((name) => name !== "meaning");
  fillTable(byId("scan-budget").querySelector("table"), [columns, ...scan.budget.map((row) => columns.map((name) => row[name]))]);
  draw();
}

offer("scan", scans.map((each) => each.label));
byId("scan").onchange = openScan;
byId("metabolite").onchange = byId("quantity").onchange = byId("error").onchange = draw;
byId("slice").onchange = (event) => {
  voxel = nearMiddle(+event.target.selectedOptions[0].textContent);
  draw();
};
openScan();

for (const heading of document.querySelectorAll(".sortable thead th")) {
  let direction = -1;
  heading.onclick = () => {
    const body = heading.closest("table").tBodies[0], text = (row) => row.cells[heading.cellIndex].textContent;
    const order = (a, b) => text(a) - text(b) || text(a).localeCompare(text(b), "en", { numeric: true });
    direction = -direction;
    body.append(...[...body.rows].sort((a, b) => direction * order(a, b)));
  };
}
