// The controls, the table of clusters and the list of rows.

const PAGE = 100;
const MOST_LISTED = 300;
const MOST_OPTIONS = 300;
const PERIODS = 16;
const listing = { sort: "size", falling: true, rows: PAGE };
const dates = data.fields.find((field) => field.kind === "date");
// A column of ids has no mix worth showing.
const isMixed = (field) => field.kind !== "category" || field.values.length <= Math.max(allRows.length / 2, PALETTE.length);

function tally(rows, binOf, bins) {
  const counts = new Array(bins).fill(0);
  for (const row of rows) if (binOf(row) >= 0) counts[binOf(row)] += 1;
  return counts;
}

function mixText(field, rows) {
  const labels = field.kind === "category" ? field.values : field.bins.map((bin) => bin.label);
  const counts = tally(rows, (row) => (field.kind === "category" ? field.codes : field.binOf)[row], labels.length);
  const commonest = [...counts.keys()].filter((bin) => counts[bin]).sort((a, b) => counts[b] - counts[a]).slice(0, 5);
  return commonest.map((bin) => `${labels[bin]} (${Math.round((100 * counts[bin]) / rows.length)}%)`).join(" · ");
}

function mixBar(field, rows) {
  let end = 0;
  const stops = tally(rows, (row) => field.binOf[row], field.bins.length).map((share, bin) => {
    const start = end;
    end += (100 * share) / rows.length;
    return `${field.bins[bin].colour} ${start}% ${end}%`;
  });
  return element("i", "", { className: "bar", title: mixText(field, rows), style: `background: linear-gradient(to right, ${stops})` });
}

function sizeOverTime(field, rows) {
  const [first, last] = field.range;
  const period = (row) => (numberOf(field, row) === null ? -1 : Math.floor((PERIODS * (numberOf(field, row) - first)) / (last - first + 1)));
  const counts = tally(rows, period, PERIODS);
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("class", "spark");
  svg.setAttribute("viewBox", `0 0 ${PERIODS} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  path.setAttribute("d", counts.map((size, k) => `M${k} 1h.85v${-Math.max(size / Math.max(...counts, 1), 0.03)}h-.85z`).join(""));
  svg.append(path);
  return svg;
}

function tableColumns(clusters) {
  const mixed = view.colour ?? data.fields.find((field) => field.kind === "category" && isMixed(field));
  const figure = (key) => clusters.some((cluster) => key in cluster) && ((entry) => [entry[key]?.toFixed(2) ?? ""]);
  return [
    ["id", "Id", (entry) => [swatch(entry.colour), entry.id < 0 ? "" : entry.id]],
    ["name", "Name", (entry) => [element("bdi", entry.label), element("small", entry.words.join(", "), { dir: "auto" })]],
    ["size", view.narrowed ? "Found" : "Rows", (entry) => [count(entry.size)]],
    ["mix", mixed?.name, mixed && ((entry) => (entry.rows.length ? [mixBar(mixed, entry.rows)] : []))],
    ["time", dates?.name, dates && ((entry) => [sizeOverTime(dates, entry.rows)])],
    ["coherence", "Coherence", figure("coherence")],
    ["stability", "Stability", figure("stability")],
  ].filter(([, , cell]) => cell);
}

function heading([key, title]) {
  const cell = element("th", "", { className: key });
  const onclick = () => {
    listing.falling = listing.sort === key ? !listing.falling : key === "size";
    listing.sort = key;
    drawTable();
  };
  cell.append(element("button", title, key === "mix" || key === "time" ? {} : { onclick }));
  if (listing.sort === key) cell.ariaSort = listing.falling ? "descending" : "ascending";
  return cell;
}

function compare(a, b) {
  const order = listing.sort === "name" ? a.label.localeCompare(b.label) : (a[listing.sort] ?? 0) - (b[listing.sort] ?? 0);
  return listing.falling ? -order : order;
}

function drawTable() {
  const { clusters } = levels[view.level];
  const columns = tableColumns(clusters);
  const entries = clusters.map((cluster) => {
    const rows = cluster.rows.filter((row) => view.passes[row]);
    return { ...cluster, cluster, rows, size: view.narrowed ? rows.length : cluster.size };
  }).filter((entry) => entry.size || !view.narrowed);
  const table = byId("clusters");
  table.tHead.rows[0].replaceChildren(...columns.map(heading));
  table.tBodies[0].replaceChildren(...entries.sort(compare).slice(0, MOST_LISTED).map((entry) => {
    const row = element("tr", "", { className: entry.cluster === view.chosen ? "chosen" : "", tabIndex: 0 });
    row.onclick = () => choose(entry.cluster);
    row.onkeydown = (event) => event.key === "Enter" && choose(entry.cluster);
    for (const [key, , cell] of columns) row.appendChild(element("td", "", { className: key })).append(...cell(entry));
    return row;
  }));
  const cut = entries.length > MOST_LISTED ? ` The first ${MOST_LISTED} are listed; sort or search for others.` : "";
  byId("matches").textContent = (view.narrowed ? `${count(entries.length)} of ${count(clusters.length)} have such rows.` : "Click one to list its rows.") + cut;
}

function drawRows() {
  const rows = view.selected;
  byId("rows-title").textContent = view.chosen?.label ?? "Rows";
  byId("rows-count").textContent = `${count(rows.length)} rows, the most typical first`;
  byId("mix").replaceChildren(...data.fields.filter((field) => rows.length && isMixed(field)).map((field) => {
    const line = element("p", "");
    const mix = field.kind === "date" ? [field.ends[0], sizeOverTime(field, rows), field.ends[1]] : [mixText(field, rows)];
    line.append(element("b", `${field.name}: `), ...mix);
    return line;
  }));
  byId("rows").replaceChildren(...rows.slice(0, listing.rows).map((row) => {
    const facts = [`row ${data.positions[row]}`, view.chosen ? "" : levels[view.level].clusterOf[row].label, ...data.fields.map((field) => valueOf(field, row))];
    const item = element("li", "");
    item.append(element("span", data.texts?.[row] ?? "", { dir: "auto" }), element("small", facts.filter(Boolean).join(" · ")));
    return item;
  }));
  byId("more").hidden = rows.length <= listing.rows;
  byId("csv").disabled = !rows.length;
}

function drawLegend() {
  const used = new Set(view.colour?.binOf);
  byId("legend").replaceChildren(...(view.colour?.bins ?? []).filter((_, bin) => used.has(bin)).map(({ label, colour }) => {
    const entry = element("span", label);
    entry.prepend(swatch(colour));
    return entry;
  }));
}

function draw() {
  listing.rows = PAGE;
  byId("level").value = view.level;
  byId("level-name").textContent = `${count(levels[view.level].size)} clusters${view.level === ownLevel ? " (the model's)" : ""}`;
  select();
  drawLegend();
  drawTable();
  drawRows();
  drawTree();
  drawMap();
}

// A second click on the same cluster lets it go.
function choose(cluster) {
  view.chosen = cluster === view.chosen ? null : cluster;
  draw();
  byId("clusters").querySelector(".chosen")?.scrollIntoView({ block: "nearest", container: "nearest" });
}

function filterControl(field) {
  const label = element("label", "", { className: "filter" });
  label.append(element("span", field.name));
  const apply = (active, filter) => {
    if (active) view.filters.set(field, filter);
    else view.filters.delete(field);
    draw();
  };
  if (field.kind === "category") {
    const list = label.appendChild(element("select", ""));
    const options = field.values.slice(0, MOST_OPTIONS).map((value, code) => new Option(value.slice(0, 80), code));
    list.append(new Option("all", ""), ...options.sort((a, b) => a.text.localeCompare(b.text, "en", { numeric: true })));
    list.onchange = () => apply(list.value, (row) => field.codes[row] === Number(list.value));
    return label;
  }
  const [low, high] = ["from", "to"].map((word) => element("input", "", { type: field.kind, step: "any", placeholder: word, ariaLabel: `${field.name} ${word}` }));
  const restOfTheDay = field.kind === "date" ? 24 * 3600 * 1000 - 1 : 0;
  low.oninput = high.oninput = () => {
    const least = low.value ? low.valueAsNumber : -Infinity;
    const most = high.value ? high.valueAsNumber + restOfTheDay : Infinity;
    apply(low.value || high.value, (row) => numberOf(field, row) !== null && numberOf(field, row) >= least && numberOf(field, row) <= most);
  };
  label.append(low, "–", high);
  return label;
}

function start() {
  const sampled = ` The map, the lists, the mixes and the CSV use a sample of ${count(allRows.length)} rows; sizes count them all.`;
  byId("overview").textContent = `${count(data.total)} rows in ${count(data.clusters.length)} clusters.`
    + (allRows.length < data.total ? sampled : "") + " Zoom into the map for finer names.";
  byId("level").max = levels.length - 1;
  byId("level").oninput = ({ target }) => {
    view.level = Number(target.value);
    choose(null);
  };
  const fields = data.fields.filter(isMixed);
  byId("colour-control").hidden = !fields.length;
  byId("colour").append(new Option("cluster"), ...fields.map((field) => new Option(field.name)));
  byId("colour").onchange = ({ target }) => {
    view.colour = fields[target.selectedIndex - 1] ?? null;
    draw();
  };
  byId("controls").append(...fields.map(filterControl));
  byId("search").oninput = draw;
  byId("csv").onclick = downloadRows;
  byId("more").onclick = () => {
    listing.rows += PAGE;
    drawRows();
  };
  listenToTheMap(choose);
  drawQuestions();
  draw();
  window.onresize = () => {
    drawTree();
    drawMap();
  };
  document.body.dataset.ready = "true";
}

start();
