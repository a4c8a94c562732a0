// Users' texts reach the page only through textContent, never through Plotly, which reads markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const lowered = (data.texts || []).map((text) => text.toLowerCase());
const idCount = data.linkage.length + 1;
const PAGE = 100, MOST_LISTED = 1000, MOST_LEAVES = 300, GREY = "#d5d9e0";
const view = { level: data.clusters.length, sort: "size", falling: true, chosen: null, listed: PAGE };
const CONFIG = { responsive: true, displaylogo: false, displayModeBar: false, scrollZoom: true };
const HIDDEN_AXIS = { visible: false };
const hasWebGL = !!document.createElement("canvas").getContext("webgl");
let groups = [], groupOf = new Map();

const count = (number) => number.toLocaleString("en");
const colour = (id) => `hsl(${Math.round(id * 137.508 + 210) % 360}, ${60 + 15 * (id % 2)}%, ${38 + 9 * (id % 3)}%)`;
const query = () => byId("search").value.trim().toLowerCase();

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text, ...properties });
}

// Return the tree's nodes at a level, each with the clusters under it.
function nodesAt(level) {
  const nodes = new Map(Array.from({ length: idCount }, (_, id) => [id, []]));
  for (const cluster of data.clusters) nodes.get(cluster.id).push(cluster);
  data.linkage.slice(0, idCount - level).forEach(([a, b], step) => {
    nodes.set(idCount + step, nodes.get(a).concat(nodes.get(b)));
    nodes.delete(a);
    nodes.delete(b);
  });
  return nodes;
}

// Describe some clusters as one, which takes the id and the colour of the largest.
function joined(node, members) {
  members.sort((a, b) => b.size - a.size);
  const size = members.reduce((sum, member) => sum + member.size, 0), scores = new Map();
  for (const member of members) {
    for (const [word, score] of member.words) scores.set(word, (scores.get(word) || 0) + score * member.size);
  }
  const words = [...scores].sort((a, b) => b[1] - a[1]).slice(0, 8).map(([word]) => word);
  const names = members.map((member) => member.name).filter((name) => name !== null).slice(0, 4);
  const [first] = members, alone = members.length === 1 ? first : {};
  return {
    node, members, size, id: first.id, rows: [],
    name: first.id + (members.length > 1 ? ` +${members.length - 1}` : ""),
    topic: [names.join(", "), words.join(", ")].filter(Boolean).join(": "),
    coherence: alone.coherence, stability: alone.stability,
    nearest: alone.nearest >= 0 ? alone.nearest : undefined,
  };
}

function regroup() {
  groups = [...nodesAt(view.level)].map(([node, members]) => joined(node, members));
  if (data.unclustered) {
    const none = { id: -1, size: data.unclustered, words: [], name: "in no cluster" };
    groups.push({ ...joined(null, [none]), name: "none" });
  }
  groupOf = new Map(groups.flatMap((group) => group.members.map((member) => [member.id, group])));
  data.labels.forEach((label, row) => groupOf.get(label).rows.push(row));
  byId("level-name").textContent = `${count(view.level)} of ${count(data.clusters.length)} clusters`;
}

const groupColour = (group) => (group.id < 0 ? "#9aa2ae" : colour(group.id));
const rowMatches = (row, text) => (lowered[row] || "").includes(text);
const topicMatches = (group, text) => group.topic.toLowerCase().includes(text) || String(group.id) === text;

function drawMap() {
  const text = query(), chosen = groupOf.get(view.chosen);
  const named = new Set(groups.filter((group) => topicMatches(group, text)));
  const colours = data.labels.map((label, row) => {
    const group = groupOf.get(label);
    const lit = (!chosen || group === chosen) && (named.has(group) || rowMatches(row, text));
    return lit ? groupColour(group) : GREY;
  });
  const marker = { color: colours, size: Math.max(3, Math.min(9, 300 / Math.sqrt(colours.length))), opacity: 0.8 };
  const [x, y] = data.points;
  const trace = { type: hasWebGL ? "scattergl" : "scatter", mode: "markers", x, y, marker, hoverinfo: "none" };
  return Plotly.react("map", [trace], {
    margin: { l: 0, r: 0, t: 0, b: 0 }, xaxis: { ...HIDDEN_AXIS }, yaxis: { ...HIDDEN_AXIS },
    hovermode: "closest", uirevision: "kept",
  }, CONFIG);
}

function drawTree() {
  const shown = Math.min(data.clusters.length, MOST_LEAVES), first = idCount - shown;
  const leaves = nodesAt(shown), lines = { x: [], y: [] }, tips = [];
  // Return a node's place along the bottom, and the number of clusters that its join parts.
  function place(node) {
    if (leaves.has(node)) return [tips.push(joined(node, leaves.get(node))) - 1, 1.5 * shown];
    const step = node - idCount, level = shown - (step - first);
    const [[left, leftLevel], [right, rightLevel]] = data.linkage[step].map(place);
    lines.x.push(left, left, right, right, null);
    lines.y.push(leftLevel, level, level, rightLevel, null);
    return [(left + right) / 2, level];
  }
  place(2 * idCount - 2);
  const branches = { ...lines, mode: "lines", line: { color: "#7d8796", width: 1 }, hoverinfo: "skip" };
  const dots = {
    x: tips.map((_, k) => k), y: tips.map(() => 1.5 * shown), customdata: tips.map((tip) => tip.id),
    mode: "markers", hovertemplate: "cluster %{customdata}<extra></extra>",
    marker: { size: 8, color: tips.map((tip) => groupColour(groupOf.get(tip.id))) },
  };
  const height = Math.min(view.level, shown) + 0.5, dashes = { color: "#d1495b", dash: "dash", width: 1.5 };
  return Plotly.react("tree", [branches, dots], {
    margin: { l: 46, r: 4, t: 6, b: 6 }, showlegend: false, hovermode: "closest", dragmode: false,
    xaxis: { ...HIDDEN_AXIS, range: [-1, tips.length] },
    yaxis: {
      type: "log", range: [Math.log10(1.9 * shown), 0.1], title: { text: "clusters" }, showgrid: false,
      tickvals: [2, 5, 10, 20, 50, 100, 200].filter((tick) => tick <= shown),
    },
    shapes: [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: height, y1: height, line: dashes }],
  }, { ...CONFIG, scrollZoom: false });
}

const COLUMNS = [
  ["name", "Cluster", String], ["size", "Rows", count], ["topic", "Keywords", String],
  ["coherence", "Coherence", (value) => value.toFixed(2)], ["stability", "Stability", (value) => value.toFixed(2)],
  ["nearest", "Nearest", String],
];

function compare(a, b) {
  const key = view.sort === "name" ? "id" : view.sort, [u, v] = [a[key], b[key]];
  if (u === undefined || v === undefined) return (u === undefined) - (v === undefined);
  return (typeof u === "string" ? u.localeCompare(v) : u - v) * (view.falling ? -1 : 1);
}

function heading(key, title) {
  const cell = element("th", "", { className: key });
  const onclick = () => {
    Object.assign(view, { falling: view.sort === key ? !view.falling : key === "size", sort: key });
    drawTable();
  };
  cell.append(element("button", title, { onclick }));
  if (view.sort === key) cell.setAttribute("aria-sort", view.falling ? "descending" : "ascending");
  return cell;
}

function drawTable() {
  const text = query(), table = byId("clusters"), chosen = groupOf.get(view.chosen);
  const columns = COLUMNS.filter(([key]) => groups.some((group) => group[key] !== undefined && group[key] !== ""));
  const found = groups.filter((group) => topicMatches(group, text) || group.rows.some((row) => rowMatches(row, text)));
  table.tHead.rows[0].replaceChildren(...columns.map(([key, title]) => heading(key, title)));
  table.tBodies[0].replaceChildren(...found.sort(compare).slice(0, MOST_LISTED).map((group) => {
    const row = element("tr", "", { className: group === chosen ? "chosen" : "", tabIndex: 0 });
    row.onclick = () => choose(group.id);
    row.onkeydown = (event) => event.key === "Enter" && choose(group.id);
    for (const [key, , format] of columns) {
      const value = group[key] === undefined ? "" : format(group[key]);
      row.append(element("td", value, { className: key, dir: key === "topic" ? "auto" : "ltr" }));
    }
    row.cells[0].prepend(element("span", "", { className: "swatch", style: `background: ${groupColour(group)}` }));
    return row;
  }));
  const cut = found.length > MOST_LISTED ? ` The first ${count(MOST_LISTED)} are listed.` : "";
  byId("matches").textContent = (text ? `${count(found.length)} of ${count(groups.length)} match.` : "") + cut;
}

function drawRows() {
  const group = groupOf.get(view.chosen), text = query();
  const matching = group ? group.rows.filter((row) => rowMatches(row, text)) : [];
  const rows = matching.length || !group ? matching : group.rows;
  byId("rows-title").replaceChildren(group ? `Cluster ${group.name} ` : "Rows ", element("small",
    group ? `${count(rows.length)} of its ${count(group.size)} rows, the most typical first.` : "Click a cluster to list them."));
  byId("rows").replaceChildren(...rows.slice(0, view.listed).map((row) => {
    const item = element("li", "");
    item.append(element("small", `row ${data.positions[row]}`), element("span", data.texts ? data.texts[row] : "", { dir: "auto" }));
    return item;
  }));
  byId("more").hidden = rows.length <= view.listed;
}

function draw() {
  drawTable();
  drawRows();
  return drawMap();
}

// A second click on the same cluster lets it go.
function choose(id) {
  Object.assign(view, { chosen: groupOf.get(id) === groupOf.get(view.chosen) ? null : id, listed: PAGE });
  draw();
}

function showTooltip({ points: [point], event }) {
  const row = point.pointIndex, group = groupOf.get(data.labels[row]), tip = byId("tooltip");
  const panel = byId("map-panel").getBoundingClientRect();
  tip.textContent = `${data.texts ? data.texts[row] : "Row " + data.positions[row]}\nCluster ${group.name}`;
  tip.hidden = false;
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(event.clientX - panel.left + 12, panel.width - tip.offsetWidth - 4))}px`;
  tip.style.top = `${event.clientY - panel.top + 14}px`;
}

async function start() {
  const shown = data.labels.length;
  byId("overview").textContent = `${count(data.total)} rows in ${count(data.clusters.length)} clusters.`
    + (shown < data.total ? ` The map, the lists and the search use a sample of ${count(shown)} rows; sizes count them all.` : "");
  Object.assign(byId("level"), { max: view.level, value: view.level });
  byId("level").oninput = (event) => {
    view.level = Number(event.target.value);
    regroup();
    draw();
    drawTree();
  };
  byId("search").oninput = draw;
  byId("more").onclick = () => {
    view.listed += PAGE;
    drawRows();
  };
  regroup();
  const [map, tree] = await Promise.all([draw(), drawTree()]);
  map.on("plotly_hover", showTooltip);
  map.on("plotly_unhover", () => (byId("tooltip").hidden = true));
  map.on("plotly_click", ({ points: [point] }) => choose(data.labels[point.pointIndex]));
  tree.on("plotly_click", ({ points: [point] }) => choose(point.customdata));
  document.body.dataset.ready = "true";
}

start();
