// Draw the map of page.html. Bokeh pans, zooms and paints; this script tells it what to paint.
// Text from the user's data only ever becomes a text node, so no name can act as markup.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const LEVELS = 24; // Flows are drawn in this many widths, so that thousands of lines share a path.
const BUNDLE = 400; // The most points in one path. Painting time grows faster than a path's length.
const FAINTEST = 0.001; // A flow under this share of the largest is drawn grey.
const REACH = 10; // The pointer finds a line that is within this many pixels.
const RED = "#e3170a", BLUE = "#00a5c8", GREY = "#d0cdc6";
const COMPASS = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];

// The shapes. The points are those of the nodes, then each edge's from first[edge] on, and last
// those of the places that a select-link analysis has selected.

const edges = data.sizes.map((_, edge) => edge);
const X = new Float64Array(data.steps.length / 2), Y = new Float64Array(X.length);
for (let i = 0, x = 0, y = 0; i < X.length; i++) {
  X[i] = data.origin[0] + data.cell * (x += data.steps[2 * i]);
  Y[i] = data.origin[1] + data.cell * (y += data.steps[2 * i + 1]);
}
const first = [data.nodes.length];
for (const size of data.sizes) first.push(first.at(-1) + size);
const hasSelection = X.length > first.at(-1);
const points = (edge) => Array.from({ length: data.sizes[edge] }, (_, i) => first[edge] + i);
const lengths = edges.map((edge) => {
  let sum = 0;
  for (let i = first[edge] + 1; i < first[edge + 1]; i++) sum += Math.hypot(X[i] - X[i - 1], Y[i] - Y[i - 1]);
  return sum;
});
const usualLength = Float64Array.from(lengths).sort()[edges.length >> 1] ?? 0;

/** Return the point that lies a share of the way along an edge, and the direction of travel there. */
function along(edge, share = 0.5) {
  for (let i = first[edge], rest = lengths[edge] * share; ; i++) {
    const dx = X[i + 1] - X[i], dy = Y[i + 1] - Y[i], step = Math.hypot(dx, dy) || 1;
    if (rest <= step || i + 2 === first[edge + 1]) {
      return { x: X[i] + (dx * rest) / step, y: Y[i] + (dy * rest) / step, dx: dx / step, dy: dy / step };
    }
    rest -= Math.hypot(dx, dy);
  }
}

// The edge that runs back along the same street, if there is one.
const between = new Map();
const pair = (from, to) => from * data.nodes.length + to;
for (const edge of edges) {
  const key = pair(data.tail[edge], data.head[edge]);
  between.set(key, [...(between.get(key) ?? []), edge]);
}
const opposite = edges.map((edge) => between.get(pair(data.head[edge], data.tail[edge]))
  ?.find((back) => back !== edge && Math.abs(lengths[back] - lengths[edge]) <= 0.01 * lengths[edge]));

// The words.

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}
const number = (value) => value.toLocaleString("en", value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
const ends = (edge) => `${data.nodes[data.tail[edge]]} → ${data.nodes[data.head[edge]]}`;
const streetName = (edge) => data.street_name?.[edge] ?? (data.street_name ? "Unnamed street" : ends(edge));

function heading(edge) {
  if (!data.isMap) return ends(edge);
  const { dx, dy } = along(edge);
  return `Heading ${COMPASS[(Math.round((4 * Math.atan2(dx, dy)) / Math.PI) + 8) % 8]}`;
}

const isTwoWay = (count) => !count.turn && count.edges.length === 2 && opposite[count.edges[0]] === count.edges[1];

const verdict = (count) => (count.discounted ? "and was left out" : "but was used");

function describeCount(count) {
  const size = count.edges.length, together = size > 1 && !isTwoWay(count) && `${size} edges together`;
  const steps = count.steps && `steps ${count.steps[0]} to ${count.steps[1]}`;
  const notes = [count.commodity, count.turn ? "turning movement" : together, steps].filter(Boolean);
  return number(count.value) + (notes.length ? ` (${notes.join(", ")})` : "");
}

/** Return a part of the tooltip. It is about one edge, or about both directions of a street. */
function describe(...some) {
  const line = (...children) => element("div", "", ...children);
  const [edge] = some, isBoth = some.length > 1, flow = some.reduce((sum, one) => sum + view.flow[one], 0);
  const section = element("section", "", element("div", "note", isBoth ? "Both directions together" : heading(edge)));
  section.append(line(data.traffic ? "Estimate: " : "Flow: ", element("b", "", number(flow)), ` ${currentUnit()}`));
  if (!isBoth && view.low?.[edge] < view.high?.[edge]) {
    section.append(line(`${number(100 * view.coverage)}% interval: ${number(view.low[edge])} to ${number(view.high[edge])}`));
  }
  for (const count of counts.filter((count) => count.edges.includes(edge) && isTwoWay(count) === isBoth)) {
    section.append(line(`Counted: ${describeCount(count)}`));
    if (count.suspect) section.append(element("div", "suspect", `This count is suspect, ${verdict(count)}.`));
  }
  return section;
}

// The drawing. Widths and offsets are in pixels, so the lines are worked out anew for each zoom.

await Promise.all([data.map, data.chart].map((item) => Bokeh.embed.embed_item(item)));
const model = (name) => Bokeh.documents.map((page) => page.get_model_by_name(name)).find(Boolean);
const frame = byId("map"), { x_range: xRange, y_range: yRange } = model("map");
let view, counts, tested, fullFlow, widest, chosen = [], drawn = [];

const pixel = () => (xRange.end - xRange.start) / frame.clientWidth;
const level = (flow) => (flow < fullFlow * FAINTEST ? 0 : Math.ceil(LEVELS * Math.sqrt(Math.min(flow / fullFlow, 1))));
const width = (level) => 0.6 + (widest - 0.6) * (level / LEVELS) ** 2;
const offset = (edge) => (opposite[edge] === undefined ? 0 : data.side * pixel() * (width(level(view.flow[edge])) / 2 + widest / 16));

function color(level) {
  if (!level) return GREY;
  const position = (level / LEVELS) * (data.ramp.length - 1), stop = Math.ceil(position) - 1;
  const channel = (k, i) => parseInt(data.ramp[k].slice(i, i + 2), 16);
  const mix = (i) => Math.round(channel(stop, i) + (position - stop) * (channel(stop + 1, i) - channel(stop, i)));
  return `rgb(${[1, 3, 5].map(mix)})`;
}

/** Add an edge to a path, moved to its side of the street. NaN lifts the pen. */
function trace(edge, path) {
  const shift = offset(edge), start = first[edge], last = first[edge + 1] - 1;
  for (let i = start, beforeX = 0, beforeY = 0; i <= last; i++) {
    const next = Math.min(i + 1, last), step = Math.hypot(X[next] - X[i], Y[next] - Y[i]) || 1;
    const afterX = (X[next] - X[i]) / step, afterY = (Y[next] - Y[i]) / step;
    const scale = shift / (Math.hypot(beforeX + afterX, beforeY + afterY) || 1);
    path.xs.push(X[i] + scale * (beforeY + afterY));
    path.ys.push(Y[i] - scale * (beforeX + afterX));
    [beforeX, beforeY] = [afterX, afterY];
  }
  path.xs.push(NaN);
  path.ys.push(NaN);
  return path;
}

/** Return an edge's arrowhead. Bokeh's triangle points up at an angle of 0. */
function arrow(edge) {
  const { x, y, dx, dy } = along(edge, 0.7), shift = offset(edge), k = level(view.flow[edge]);
  const isWide = width(k) > 6;
  const look = isWide ? { size: 0.6 * width(k), color: "white" } : { size: 5 + 1.3 * width(k), color: color(k) };
  return { x: x + shift * dy, y: y - shift * dx, angle: Math.atan2(-dx, dy), ...look };
}

/** Give one of Bokeh's sources these rows. */
function fill(name, rows) {
  const source = model(name);
  source.data = Object.fromEntries(source.columns().map((column) => [column, rows.map((row) => row[column])]));
}

function drawStreets() {
  widest = Math.min(Math.max(1.7 * Math.sqrt(usualLength / pixel()), 4.5), 12);
  // What lies within a screen of the window is drawn too, so that a drag uncovers no blank.
  const near = (range, values, edge) => {
    const span = range.end - range.start, centre = range.start + span / 2;
    return Math.abs(values[first[edge]] - centre) <= 1.5 * span + lengths[edge];
  };
  drawn = edges.filter((edge) => near(xRange, X, edge) && near(yRange, Y, edge));
  const bundles = Array.from({ length: LEVELS + 1 }, () => []);
  for (const edge of drawn) {
    const k = level(view.flow[edge]), paths = bundles[k];
    if (!(paths.at(-1)?.xs.length < BUNDLE)) paths.push({ xs: [], ys: [], color: color(k), width: width(k) });
    trace(edge, paths.at(-1));
  }
  fill("streets", bundles.flat());
  const hasArrows = usualLength > 30 * pixel(); // In a whole city they would look like thorns.
  fill("arrows", drawn.filter((edge) => hasArrows && level(view.flow[edge]) && lengths[edge] > 40 * pixel()).slice(0, 5000).map(arrow));
  drawMarks();
  drawLegend();
  choose(chosen);
}

function drawMarks() {
  const nodes = data.namesNodes ? data.nodes.map((text, i) => ({ x: X[i], y: Y[i], text })) : [];
  const dot = { marker: "circle", size: 3 + widest / 2, fill: "white", line: "#111111" };
  const warning = { marker: "triangle", size: 15, fill: RED, line: "white" };
  const mark = (count) => count.edges.map((edge) => ({ ...along(edge), ...(count.suspect ? warning : dot) }));
  const suspectsLast = [...counts].sort((a, b) => !b.suspect - !a.suspect);
  fill("marks", [
    ...nodes.map((node) => ({ ...node, ...dot, fill: "#555555", line: "white" })),
    ...suspectsLast.flatMap(mark),
    ...[...X.subarray(first.at(-1)).keys()].map((i) => ({ x: X.at(-1 - i), y: Y.at(-1 - i), ...dot, size: 13, fill: BLUE, line: "white" })),
  ]);
  fill("names", nodes);
}

/** Return the largest of 1, 2 and 5 times a power of ten that does not exceed a value. */
function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((digit) => digit * power <= value) ?? 1);
}

function drawLegend() {
  const row = (symbol, style, text) => {
    const sample = element("i", "", symbol);
    Object.assign(sample.style, style);
    return element("div", "", sample, text);
  };
  const stroke = (flow, text) => row("", { height: `${Math.max(width(level(flow)), 1)}px`, background: color(level(flow)) }, text);
  const clipped = view.flow.some((flow) => flow > fullFlow);
  const samples = [1.5, 4, 15, 60].map((part) => roundDown(fullFlow / part));
  byId("key").replaceChildren(
    element("b", "", `${currentUnit()[0]?.toUpperCase() ?? ""}${currentUnit().slice(1)}, each direction`),
    stroke(fullFlow, number(fullFlow) + (clipped ? " or more" : "")),
    ...samples.map((flow) => stroke(flow, number(flow))),
    view.flow.some((flow) => !level(flow)) ? stroke(0, `under ${number(fullFlow * FAINTEST)}`) : "",
    counts.length ? row("○", {}, "counted here") : "",
    counts.some((count) => count.suspect) ? row("▲", { color: RED }, "suspect count") : "",
    hasSelection ? row("●", { color: BLUE }, "selected place") : "",
  );
  byId("scale").hidden = !data.metres;
  const metres = roundDown(130 * pixel() * data.metres);
  byId("scale").style.width = `${metres / data.metres / pixel()}px`;
  byId("scale").textContent = metres >= 1000 ? `${number(metres / 1000)} km` : `${number(metres)} m`;
}

/** Highlight these edges. */
function choose(some) {
  chosen = some;
  fill("chosen", some.map((edge) => trace(edge, { xs: [], ys: [], color: BLUE, width: width(level(view.flow[edge])) + 2 })));
}

// What the reader does.

/** Centre the map on a point, with this many units of the map in a pixel. */
function look(x, y, size) {
  const [dx, dy] = [frame.clientWidth, frame.clientHeight].map((pixels) => (pixels * size) / 2);
  xRange.setv({ start: x - dx, end: x + dx });
  yRange.setv({ start: y - dy, end: y + dy });
}
const zoom = (size) => look((xRange.start + xRange.end) / 2, (yRange.start + yRange.end) / 2, size);

/** Fit the map to some points, and show at least `least` units around them. */
function fit(indices, least) {
  const [[left, right], [bottom, top]] = [X, Y].map((values) =>
    [Math.min, Math.max].map((extreme) => indices.reduce((best, i) => extreme(best, values[i]), values[indices[0]])));
  const size = Math.max((right - left + least) / frame.clientWidth, (top - bottom + least) / frame.clientHeight);
  look((left + right) / 2, (bottom + top) / 2, (data.namesNodes ? 1.25 : 1.05) * size || 1);
}
const showAll = () => fit([...X.keys()], 0);

function goTo(some) {
  fit(some.flatMap(points), 8 * usualLength);
  choose(some);
}

/** Return the edge whose drawn line is nearest to a point, if any is within reach. */
function nearest(x, y) {
  let best, least = (REACH + widest / 2) * pixel();
  for (const edge of drawn) {
    if (Math.abs(X[first[edge]] - x) > lengths[edge] + least + widest * pixel()) continue;
    const shift = offset(edge);
    for (let i = first[edge]; i + 1 < first[edge + 1]; i++) {
      const dx = X[i + 1] - X[i], dy = Y[i + 1] - Y[i], step = Math.hypot(dx, dy);
      const ahead = ((x - X[i]) * dx + (y - Y[i]) * dy) / step, across = ((x - X[i]) * dy - (y - Y[i]) * dx) / step;
      const distance = Math.hypot(Math.max(-ahead, ahead - step, 0), across - shift);
      if (distance < least) [best, least] = [edge, distance];
    }
  }
  return best;
}

function point(event) {
  const box = frame.getBoundingClientRect(), tooltip = byId("tooltip");
  const left = event.clientX - box.left, top = event.clientY - box.top;
  const away = event.type === "pointermove" ? event.buttons : event.type === "mouseleave";
  const edge = away ? undefined : nearest(xRange.start + left * pixel(), yRange.end - top * pixel());
  tooltip.hidden = edge === undefined;
  if (edge !== chosen[0]) choose(tooltip.hidden ? [] : [edge]);
  if (tooltip.hidden) return;
  const back = opposite[edge], parts = [describe(edge)];
  if (back !== undefined) parts.push(describe(back), describe(edge, back));
  const kind = element("div", "note", data.road_class?.[edge] ?? "");
  tooltip.replaceChildren(data.isMap || data.street_name ? element("b", "", streetName(edge)) : "", kind, ...parts);
  const beside = (at, size, room) => `${Math.max(at + 16 + size > room ? at - 16 - size : at + 16, 0)}px`;
  tooltip.style.left = beside(left, tooltip.offsetWidth, box.width);
  tooltip.style.top = beside(top, tooltip.offsetHeight, box.height);
}

/** Return the flow drawn at full width. All periods share it, and a few outliers do not set it. */
function topFlow(name) {
  const periods = data.periods.filter((period) => !period.isTotal === !currentPeriod().isTotal);
  const tops = periods.flatMap((period) => period.views.filter((view) => view.name === name)).map((view) => {
    if (view.top === undefined) {
      const flows = Float64Array.from(view.flow.filter(Boolean)).sort();
      view.top = flows.at(-1 - (hasSelection ? 0 : Math.floor(flows.length / 300))) ?? 0;
    }
    return view.top;
  });
  return Number(tops.reduce((a, b) => Math.max(a, b)).toPrecision(2)) || 1;
}
const currentPeriod = () => data.periods[byId("period").selectedIndex];
const currentUnit = () => currentPeriod().unit ?? data.unit;

/** Show the period and the class that the reader has chosen. */
function show() {
  const period = currentPeriod();
  view = period.views.find((view) => view.name === byId("commodity").value) ?? period.views[0];
  counts = period.counts.filter((count) => !view.name || count.commodity === view.name);
  fullFlow = topFlow(view.name);
  Object.assign(byId("period-note"), { textContent: period.note ?? "", hidden: !period.note });
  byId("quality").hidden = !view.validation;
  byId("validation").replaceChildren(...(view.validation ?? []).map((line) => element("p", "", line)));

  tested = counts.filter((count) => "heldOut" in count);
  const largest = 1.05 * tested.reduce((most, count) => Math.max(most, count.value, count.heldOut), 0) || 1;
  const looks = (count) => (count.suspect ? { color: RED, marker: "triangle", size: 9 } : { color: "#5b2a86", marker: "circle", size: 4 });
  byId("held-out").hidden = !tested.length;
  fill("held_out", tested.map((count) => ({ x: count.value, y: count.heldOut, ...looks(count) })));
  fill("diagonal", [{ x: 0, y: 0 }, { x: largest, y: largest }]);
  for (const range of [model("chart").x_range, model("chart").y_range]) range.setv({ start: -largest / 40, end: largest });

  const suspects = counts.filter((count) => count.suspect).map((count) => {
    const expected = "expected" in count ? `, expected ${number(count.expected)}` : "";
    const text = ` ${streetName(count.edges[0])}: counted ${describeCount(count)}${isTwoWay(count) ? " both ways" : ""}${expected}${count.discounted ? " (left out)" : ""}`;
    return Object.assign(element("button", "", element("span", "suspect", "▲"), text), { onclick: () => goTo(count.edges) });
  });
  byId("suspects").replaceChildren(...suspects);
  byId("suspects").parentNode.hidden = !suspects.length;
  drawStreets();
}

function offer(id, options) {
  byId(id).append(...options);
  byId(id).parentNode.hidden = options.length < 2;
  byId(id).onchange = show;
}
const commodities = new Set(data.periods.flatMap((period) => period.views.map((view) => view.name)));
offer("period", data.periods.map((period) => new Option(period.name)));
offer("commodity", [...commodities].map((name) => new Option(name || "All together", name)));

const names = [...new Set(data.street_name)].filter(Boolean).sort();
byId("street-names").append(...names.map((name) => new Option(name)));
byId("search").parentNode.hidden = !names.length;
byId("search").onchange = ({ target }) => {
  const wanted = target.value.trim().toLowerCase();
  const name = names.find((name) => name.toLowerCase() === wanted) ?? names.find((name) => name.toLowerCase().includes(wanted));
  if (wanted && name) goTo(edges.filter((edge) => data.street_name[edge] === name));
};
const dots = model("held_out").selected;
dots.change.connect(() => dots.indices.length && goTo(tested[dots.indices[0]].edges));
byId("basemap").parentNode.hidden = !model("tiles");
byId("basemap").onchange = ({ target }) => (model("tiles").visible = target.checked);
// A file sends no Referer, which OpenStreetMap asks for. A script cannot see that a tile was refused.
byId("tiles-note").hidden = !(data.osmTiles && location.protocol === "file:");
byId("served").textContent = `http://127.0.0.1:8000/${location.pathname.split("/").at(-1)}`;
byId("credit").textContent = data.credit;
byId("credit").hidden = !data.credit;
byId("zoom-in").onclick = () => zoom(pixel() / 2);
byId("zoom-out").onclick = () => zoom(pixel() * 2);
byId("zoom-all").onclick = showAll;
for (const type of ["pointermove", "click", "mouseleave"]) frame.addEventListener(type, point);

showAll();
show();
let redraw, frameWidth = frame.clientWidth;
xRange.change.connect(() => {
  byId("tooltip").hidden = true;
  clearTimeout(redraw);
  redraw = setTimeout(drawStreets, 120);
});
addEventListener("resize", () => {
  zoom((xRange.end - xRange.start) / frameWidth);
  frameWidth = frame.clientWidth;
});
requestAnimationFrame(() => requestAnimationFrame(() => (document.body.dataset.ready = "true")));
