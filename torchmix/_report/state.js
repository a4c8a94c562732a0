// The data, and what the reader has selected. Users' texts reach the page only through textContent.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const count = (number) => number.toLocaleString("en");
const allRows = data.positions.map((_, row) => row);
const GREY = "#9aa2ae";
const PALETTE = ["#4269d0", "#efb118", "#ff725c", "#3ca951", "#a463f2", "#6cc5b0", "#ff8ab7", "#9c6b4e", "#97bbf5"];

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text, ...properties });
}

function swatch(colour) {
  return element("i", "", { className: "swatch", style: `background: ${colour}` });
}

// The model's own level is the one that the data leaves out of the list.
const ownLevel = data.levels.indexOf(null);
const levels = data.levels.map((listed, level) => {
  const clusters = (listed || data.clusters).map((cluster) => ({ ...cluster, rows: [] }));
  const size = clusters.length;
  if (data.unclustered) clusters.push({ id: -1, size: data.unclustered, name: "in no cluster", words: [], rows: [] });
  const withId = new Map(clusters.map((cluster) => [cluster.id, cluster]));
  const clusterOf = data.path.map((path) => withId.get(data.paths[path][level]));
  clusterOf.forEach((cluster, row) => cluster.rows.push(row));
  for (const cluster of clusters) {
    cluster.label = cluster.name ?? `cluster ${cluster.id}`;
    cluster.searched = `${cluster.label}\n${cluster.words.join(" ")}`.toLowerCase();
    const hue = Math.round(cluster.id * 137.508 + 210) % 360;
    cluster.colour = cluster.id < 0 ? GREY : `hsl(${hue}, ${55 + 15 * (cluster.id % 2)}%, ${44 + 8 * (cluster.id % 3)}%)`;
  }
  return { clusters, size, clusterOf };
});

const valueOf = (field, row) => field.values[field.codes[row]] ?? "";
const numberOf = (field, row) => field.numbers[field.codes[row]] ?? null;

// Each field's values fall into a few bins, which have colours. Dates and numbers are binned by rank.
for (const field of data.fields) {
  if (field.kind === "category") {
    field.bins = field.values.slice(0, PALETTE.length).map((label, bin) => ({ label, colour: PALETTE[bin] }));
    field.binOf = field.codes.map((code) => (code < PALETTE.length ? code : -1));
  } else {
    const order = allRows.filter((row) => numberOf(field, row) !== null).sort((a, b) => numberOf(field, a) - numberOf(field, b));
    const colours = ["#e8c921", "#5ec962", "#21918c", "#3b528b", "#440154"];
    const firsts = colours.map((_, bin) => order[Math.floor((bin * order.length) / colours.length)]);
    const short = (row) => (field.kind === "date" ? valueOf(field, row).slice(0, 10) : String(Number(numberOf(field, row).toPrecision(4))));
    field.bins = firsts.map((row, bin) => ({ label: `from ${short(row)}`, colour: colours[bin] }));
    field.binOf = allRows.map((row) => (numberOf(field, row) === null ? -1 : firsts.findLastIndex((first) => numberOf(field, first) <= numberOf(field, row))));
    field.range = [numberOf(field, order[0]), numberOf(field, order.at(-1))];
    field.ends = [short(order[0]), short(order.at(-1))];
  }
  field.binOf = field.binOf.map((bin) => (bin < 0 ? field.bins.length : bin));
  field.bins.push({ label: field.kind === "category" ? "other or none" : "none", colour: GREY });
}

const searched = allRows.map((row) => [data.texts?.[row], ...data.fields.map((field) => valueOf(field, row))].join("\n").toLowerCase());
const view = { level: ownLevel, chosen: null, colour: null, filters: new Map(), passes: [], narrowed: false, selected: [] };

// Work out the rows that pass the search and the filters, and which of those are in the chosen cluster.
function select() {
  const text = byId("search").value.trim().toLowerCase();
  const { clusters, clusterOf } = levels[view.level];
  const filters = [...view.filters.values()];
  const found = allRows.map((row) => searched[row].includes(text));
  // A name that no row has, such as one that was set by hand, finds its cluster's rows.
  for (const cluster of clusters) {
    if (text && cluster.searched.includes(text) && !cluster.rows.some((row) => found[row])) {
      for (const row of cluster.rows) found[row] = true;
    }
  }
  view.narrowed = Boolean(text) || filters.length > 0;
  view.passes = allRows.map((row) => found[row] && filters.every((filter) => filter(row)));
  view.selected = allRows.filter((row) => view.passes[row] && (!view.chosen || clusterOf[row] === view.chosen));
}

function colourOf(row) {
  return view.colour ? view.colour.bins[view.colour.binOf[row]].colour : levels[view.level].clusterOf[row].colour;
}
