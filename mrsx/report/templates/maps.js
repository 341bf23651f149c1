// One slice of a map, the right way round, over the T1 image if there is one.
const SIZE = 480;
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const MAGMA = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const colourRanges = new WeakMap();

function colour(map, share) {
  const at = Math.min(Math.max(share, 0), 0.9999) * (map.length - 1), n = Math.floor(at);
  return `rgb(${map[n].map((c, x) => Math.round(c + (at - n) * (map[n + 1][x] - c)))})`;
}

// The same for all slices, and set by the bulk of the voxels of good quality.
function colourRange(values) {
  if (!colourRanges.has(values)) {
    const good = values.filter((x, v) => Number.isFinite(x) && scan.voxel.quality[v]);
    const sorted = (good.length > 3 ? good : values.filter(Number.isFinite)).sort();
    const [least, low, high, most] = [0.02, 0.25, 0.75, 0.98].map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? NaN);
    const reach = 4 * (high - low) || Infinity;
    colourRanges.set(values, [Math.max(least, low - reach), Math.min(most, high + reach)]);
  }
  return colourRanges.get(values);
}

// The picture's size in pixels, and the ways between those and the indices of the grid.
function frame() {
  const [left, right, bottom, top] = scan.view.edges;
  const [wide, high] = [right - left, top - bottom].map((span, n) => Math.abs(span) * scan.view.sizes[n]);
  const [width, height] = [wide, high].map((side) => Math.max(1, Math.round((SIZE * side) / Math.max(wide, high))));
  const x = (index) => Math.round((width * (index - left)) / (right - left)), y = (index) => Math.round((height * (top - index)) / (top - bottom));
  const across = scan.place[scan.view.across], up = scan.place[scan.view.up];
  return {
    width, height, across, up,
    box: (v) => [x(across[v] - 0.5), y(up[v] - 0.5), x(across[v] + 0.5) - x(across[v] - 0.5), y(up[v] + 0.5) - y(up[v] - 0.5)],
    indices: (fromLeft, fromTop) => [left + fromLeft * (right - left), top - fromTop * (top - bottom)].map(Math.round),
    signs: [Math.sign(right - left), Math.sign(top - bottom)],
  };
}

function paint(canvas, here, values, map, { box }) {
  const pen = canvas.getContext("2d"), [low, high] = colourRange(values), opacity = scan.backdrop ? +byId("opacity").value : 1;
  for (const v of here) {
    if (scan.backdrop && Number.isNaN(values[v])) continue;
    const [x, y, width, height] = box(v), good = scan.voxel.quality[v];
    pen.globalAlpha = good || !scan.backdrop ? opacity : opacity / 3;
    pen.fillStyle = Number.isNaN(values[v]) ? "#d5d9df" : colour(map, high > low ? (values[v] - low) / (high - low) : 0.5);
    pen.fillRect(x, y, width, height);
    if (good) continue;
    Object.assign(pen, { strokeStyle: "#fff9", globalAlpha: opacity });
    pen.stroke(new Path2D(`M${x} ${y}l${width} ${height}m0 ${-height}l${-width} ${height}`));
  }
  for (const [style, width] of [["#fff", 6], ["#d55e00", 3]]) {
    Object.assign(pen, { strokeStyle: style, lineWidth: width, globalAlpha: 1 }).strokeRect(...box(voxel));
  }
}

function drawMap(title, values, map) {
  const slice = scan.place[scan.view.through][voxel], here = scan.slices.get(slice), picture = frame();
  const figure = add(byId("maps"), "figure");
  add(figure, "figcaption", title);
  const sides = add(figure, "div", undefined, { class: "sides" }), layers = add(sides, "div", undefined, { class: "layers" });
  [...scan.view.sides].forEach((letter, n) => add(sides, "span", letter, { class: ["left", "right", "bottom", "top"][n] }));
  if (scan.backdrop) add(layers, "img", undefined, { src: `data:image/jpeg;base64,${scan.backdrop[slice]}`, alt: "" });
  const canvas = add(layers, "canvas", undefined, { width: picture.width, height: picture.height, tabindex: 0, "aria-label": title });
  paint(canvas, here, values, map, picture);
  add(figure, "div", undefined, { class: "bar" }).style.background = `linear-gradient(90deg, ${map.map((c) => `rgb(${c})`)})`;
  const ends = add(figure, "div", undefined, { class: "ends" });
  colourRange(values).forEach((end) => add(ends, "span", show(end)));
  const choose = (across, up) => {
    voxel = here.find((v) => picture.across[v] === across && picture.up[v] === up) ?? voxel;
    const n = [...byId("maps").children].indexOf(figure);
    draw();
    byId("maps").children[n].querySelector("canvas").focus({ preventScroll: true });
  };
  canvas.onclick = (event) => choose(...picture.indices(event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight));
  canvas.onkeydown = (event) => {
    const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!move) return;
    event.preventDefault();
    choose(picture.across[voxel] + move[0] * picture.signs[0], picture.up[voxel] + move[1] * picture.signs[1]);
  };
}
