// The map with its names, and the tree below it.

const [xs, ys] = data.points;
const camera = { x: 0, y: 0, zoom: 1 };
const MOST_ZOOM = 200;
const AREA_FOR_A_NAME = 20000;  // In square pixels.
const extent = [xs, ys].map((values) => {
  const sorted = Float64Array.from(values).sort();
  return { middle: (sorted[0] + sorted.at(-1)) / 2, width: Math.max(sorted.at(-1) - sorted[0], 1e-6) };
});
let frame = { width: 1, height: 1, scaleX: 1, scaleY: 1 };

const screenX = (x) => frame.width / 2 + (x - extent[0].middle - camera.x) * frame.scaleX;
const screenY = (y) => frame.height / 2 - (y - extent[1].middle - camera.y) * frame.scaleY;

function prepared(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// Return the row that a cluster's name stands on: the one nearest to the median.
function middleRow(rows) {
  const [x, y] = [xs, ys].map((values) => Float64Array.from(rows, (row) => values[row]).sort()[rows.length >> 1]);
  const distance = (row) => Math.hypot(xs[row] - x, ys[row] - y);
  return rows.reduce((best, row) => (distance(row) < distance(best) ? row : best));
}

// Return the finest level whose names have room. It passes the slider's only once that is well in view.
function namedLevel() {
  const room = Math.max(12, (frame.width * frame.height) / AREA_FOR_A_NAME) * camera.zoom ** 1.7;
  const fits = ({ size }, level) => (level > view.level ? camera.zoom > 2 && 3 * size <= room : size <= room * (level === view.level ? 1.5 : 1));
  return Math.max(levels.findLastIndex(fits), 0);
}

function drawNames() {
  const lit = new Set(view.selected);
  const level = view.chosen ? Math.max(namedLevel(), view.level) : namedLevel();
  const labels = [];
  for (const cluster of levels[level].clusters.toSorted((a, b) => b.size - a.size)) {
    const rows = cluster.rows.filter((row) => lit.has(row));
    if (cluster.id < 0 || !rows.length) continue;
    const row = rows.length === cluster.rows.length ? (cluster.middle ??= middleRow(rows)) : middleRow(rows);
    const x = screenX(xs[row]);
    const y = screenY(ys[row]);
    if (x < 0 || y < 0 || x > frame.width || y > frame.height || labels.length >= 120) continue;
    const text = cluster.label.length > 48 ? `${[...cluster.label].slice(0, 47).join("")}…` : cluster.label;
    labels.push({ x, y, node: element("span", text, { dir: "auto" }) });
  }
  byId("names").replaceChildren(...labels.map(({ node }) => node));
  for (const label of labels) {
    label.halfWidth = label.node.offsetWidth / 2 + 2;
    label.halfHeight = label.node.offsetHeight / 2 + 1;
  }
  const taken = [{ x: frame.width, y: 0, halfWidth: byId("zoom").offsetWidth, halfHeight: byId("zoom").offsetHeight }];
  for (const label of labels) {
    label.x = Math.min(Math.max(label.x, label.halfWidth), frame.width - label.halfWidth);
    const isFree = (y) => y >= label.halfHeight && y <= frame.height - label.halfHeight && taken.every((other) =>
      Math.abs(other.x - label.x) > other.halfWidth + label.halfWidth || Math.abs(other.y - y) > other.halfHeight + label.halfHeight);
    label.y = [0, -1, 1].map((step) => label.y + step * label.halfHeight).find(isFree);
    if (label.y === undefined) {
      label.node.remove();
      continue;
    }
    label.node.style = `left: ${label.x}px; top: ${label.y}px`;
    taken.push(label);
  }
}

function drawMap() {
  const canvas = byId("points");
  const context = prepared(canvas);
  const { clientWidth: width, clientHeight: height } = canvas;
  frame = { width, height, scaleX: (0.92 * camera.zoom * width) / extent[0].width, scaleY: (0.92 * camera.zoom * height) / extent[1].width };
  canvas.classList.toggle("zoomed", camera.zoom > 1);
  const size = Math.min(Math.max(Math.sqrt((camera.zoom * width * height) / allRows.length) / 3.5, 2.2), 8);
  const dots = (rows, colour) => {
    for (const row of rows) {
      const x = screenX(xs[row]);
      const y = screenY(ys[row]);
      if (x < -size || y < -size || x > width + size || y > height + size) continue;
      context.fillStyle = colour(row);
      context.beginPath();
      context.arc(x, y, size / 2, 0, 2 * Math.PI);
      context.fill();
    }
  };
  if (view.selected.length < allRows.length) dots(allRows, () => "#e3e6eb");
  context.globalAlpha = 0.8;
  dots(view.selected, colourOf);
  drawNames();
}

function zoomBy(factor, x = frame.width / 2, y = frame.height / 2) {
  const zoom = Math.min(Math.max(camera.zoom * factor, 1), MOST_ZOOM);
  const shift = 1 - camera.zoom / zoom;
  camera.x = zoom > 1 ? camera.x + (shift * (x - frame.width / 2)) / frame.scaleX : 0;
  camera.y = zoom > 1 ? camera.y - (shift * (y - frame.height / 2)) / frame.scaleY : 0;
  camera.zoom = zoom;
  drawMap();
}

function rowAt({ offsetX, offsetY }) {
  const distance = (row) => Math.hypot(screenX(xs[row]) - offsetX, screenY(ys[row]) - offsetY);
  const row = allRows.reduce((best, other) => (distance(other) < distance(best) ? other : best));
  return distance(row) < 14 ? row : null;
}

function showTooltip(event) {
  const row = rowAt(event);
  const tip = byId("tooltip");
  tip.hidden = row === null;
  if (row === null) return;
  tip.textContent = `${levels[view.level].clusterOf[row].label}\n${data.texts?.[row] ?? `row ${data.positions[row]}`}`;
  tip.style = "left: 0; top: 0";
  const left = Math.min(event.offsetX + 12, frame.width - tip.offsetWidth);
  const below = event.offsetY + 14 + tip.offsetHeight < frame.height;
  tip.style = `left: ${left}px; top: ${below ? event.offsetY + 14 : event.offsetY - 8 - tip.offsetHeight}px`;
}

// Levels nest, so in this order every cluster is one run of rows.
const inTreeOrder = allRows.toSorted((a, b) => data.path[a] - data.path[b]);

function drawTree() {
  const canvas = byId("tree");
  const context = prepared(canvas);
  const height = canvas.clientHeight / (levels.length + 1);
  const step = canvas.clientWidth / allRows.length;
  levels.forEach(({ clusterOf }, level) => {
    for (let start = 0; start < allRows.length; start += clusterOf[inTreeOrder[start]].rows.length) {
      const cluster = clusterOf[inTreeOrder[start]];
      const width = cluster.rows.length * step;
      const current = level === view.level;
      context.fillStyle = current ? cluster.colour : "#c9cfd9";
      context.fillRect(start * step, (level + (level > view.level)) * height, Math.max(width - 1, width / 2), (1 + current) * height - 1);
    }
  });
}

function listenToTheMap(choose) {
  const canvas = byId("points");
  const pointers = new Map();
  let travelled = 0;
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoomBy(2 ** (-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 200, 0.5)), event.offsetX, event.offsetY);
  };
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    travelled = 0;
  };
  canvas.onpointermove = (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return showTooltip(event);
    const other = [...pointers.values()].find((pointer) => pointer !== last);
    pointers.set(event.pointerId, event);
    travelled += Math.hypot(event.x - last.x, event.y - last.y);
    byId("tooltip").hidden = true;
    if (other) return zoomBy(Math.hypot(event.x - other.x, event.y - other.y) / Math.hypot(last.x - other.x, last.y - other.y));
    camera.x -= (event.x - last.x) / frame.scaleX;
    camera.y += (event.y - last.y) / frame.scaleY;
    drawMap();
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointerleave = () => (byId("tooltip").hidden = true);
  canvas.onclick = (event) => travelled < 5 && choose(levels[view.level].clusterOf[rowAt(event)] ?? null);
  byId("zoom-in").onclick = () => zoomBy(2);
  byId("zoom-out").onclick = () => zoomBy(1 / 2);
  byId("zoom-reset").onclick = () => zoomBy(0);
  byId("tree").onclick = ({ offsetX, offsetY, target }) => {
    const band = Math.floor((offsetY / target.clientHeight) * (levels.length + 1));
    view.level = Math.min(band - (band > view.level), levels.length - 1);
    choose(levels[view.level].clusterOf[inTreeOrder[Math.floor((offsetX / target.clientWidth) * allRows.length)]]);
  };
}
