// What the page does. `page_layout.py` names the arguments, and calls this script with one of the
// `actions` at its end. The nodes' names only ever go into data and plain text.
const NONE = -1;
const REACH = 22; // pixels, within which a tap hits a node or an edge
const LABEL_HEIGHT = 13;
const MAX_ZOOM = 12; // on the neighbours of a node
const SIDES = [[1, -1], [1, 1], [-1, -1], [-1, 1], [0, -1], [0, 1], [1, 0], [-1, 0]];

const { name, x, y } = nodes.data;
const { first, second, lag, p_value } = edges.data;
const allNodes = Array.from(name.keys());

// `focus` is the node that was searched for, `picked` the edge whose series are drawn, and `rows`
// the edges on the screen, from the heaviest down.
if (!storage.tags.length) storage.tags = [{ isReady: false, focus: NONE, picked: NONE, rows: [] }];
const state = storage.tags[0];

const weightAt = (step, edge) => weights.data.value[step * first.length + edge];
const weight = (edge) => weightAt(slider.value, edge);
const ends = (edge) => (edge === NONE ? [] : [first[edge], second[edge]]);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

// The focus and then its neighbours, or with no focus every node.
function activeNodes() {
  if (state.focus === NONE) return allNodes;
  return [...new Set([state.focus, ...state.rows.flatMap(ends)])];
}

// Drawing the graph

function findRows() {
  const isAtFocus = (edge) => state.focus === NONE || ends(edge).includes(state.focus);
  state.rows = Array.from(first.keys())
    .filter((edge) => weight(edge) && isAtFocus(edge))
    .sort((a, b) => Math.abs(weight(b)) - Math.abs(weight(a)));
}

function angle(edge) {
  const [a, b] = ends(edge);
  return Math.atan2(x[a] - x[b], y[b] - y[a]);
}

// A point on an edge. One with a direction keeps to its right, so that the reverse shows too.
function pointOn(edge, share) {
  const [a, b] = ends(edge);
  return [
    x[a] + share * (x[b] - x[a]) + edge_shift * Math.cos(angle(edge)),
    y[a] + share * (y[b] - y[a]) + edge_shift * Math.sin(angle(edge)),
  ];
}

function edgeColour(edge) {
  const [plain, significant, negative] = edge_colours;
  if (weight(edge) < 0) return negative;
  return Number.isNaN(p_value[edge]) ? plain : significant;
}

function drawGraph() {
  const column = (value) => state.rows.map(value);
  const strength = (edge) => Math.min(Math.abs(weight(edge)) / full_weight, 1);
  const leastAlpha = state.rows.length > 300 ? 0.12 : 0.5;
  drawn.data = {
    edge: state.rows,
    source: column((edge) => name[first[edge]]),
    target: column((edge) => name[second[edge]]),
    weight: column(weight),
    lag: column((edge) => lag[edge]),
    p_value: column((edge) => p_value[edge]),
    x0: column((edge) => pointOn(edge, 0)[0]),
    y0: column((edge) => pointOn(edge, 0)[1]),
    x1: column((edge) => pointOn(edge, 1)[0]),
    y1: column((edge) => pointOn(edge, 1)[1]),
    head_x: column((edge) => pointOn(edge, 0.7)[0]),
    head_y: column((edge) => pointOn(edge, 0.7)[1]),
    angle: column(angle),
    width: column((edge) => 0.6 + 4 * strength(edge)),
    alpha: column((edge) => Math.min(leastAlpha + 1.5 * strength(edge), 1)),
    head: column((edge) => 5 + 8 * strength(edge)),
    colour: column(edgeColour),
  };
  const active = new Set(activeNodes());
  nodes.data = { ...nodes.data, alpha: allNodes.map((node) => (active.has(node) ? 1 : 0.1)) };
  nodes.selected.indices = state.focus === NONE ? [] : [state.focus];
  for (const mark of time_marks) mark.location = curve.data.time[slider.value];
  writeStatus();
}

function writeStatus() {
  const typed = search.value_input.trim();
  const isKnown = name.some((text) => text.toLowerCase().includes(typed.toLowerCase()));
  let text = `${curve.data.label[slider.value]}: ${counted(state.rows.length, "edge")}`;
  if (state.focus !== NONE) text += ` at ${name[state.focus]}`;
  status.text = typed && !isKnown ? `No node on this page has “${typed}” in its name.` : text;

  const sentences = [];
  if (state.focus !== NONE) {
    const others = activeNodes().slice(1).map((node) => name[node]);
    if (others.length) sentences.push(`Neighbours, the strongest first: ${others.join(", ")}.`);
    const date = nodes.data.change_date[state.focus];
    if (date) sentences.push(`The edges of ${name[state.focus]} changed ${date}.`);
  }
  neighbours.text = sentences.join(" ");
}

// The picked edge

function evidenceOf(edge) {
  if (edge === NONE || !has_links) return "";
  if (Number.isNaN(p_value[edge])) return "Over the whole series: no link found.";
  let timing = "lag 0";
  if (lag[edge]) {
    const leader = lag[edge] > 0 ? first[edge] : second[edge];
    timing = `lag ${Math.abs(lag[edge])} (${name[leader]} leads)`;
  }
  const p = p_value[edge] ? p_value[edge].toExponential(1) : "below 1e-300";
  return `Over the whole series: ${timing}, p-value ${p}.`;
}

function seriesOf(node) {
  const length = pair.data.time.length;
  if (node === undefined) return new Float32Array(length).fill(NaN);
  return readings.data.value.slice(node * length, (node + 1) * length);
}

// With no edge, it draws the series of the focus alone.
function pick(edge) {
  state.picked = edge;
  const [a, b] = edge === NONE && state.focus !== NONE ? [state.focus] : ends(edge);
  pair.data = { time: pair.data.time, a: seriesOf(a), b: seriesOf(b) };
  const history = curve.data.label.map((_, step) => (edge === NONE ? 0 : weightAt(step, edge)));
  curve.data = { ...curve.data, weight: history };
  captions[0].text = name[a] ?? "";
  captions[1].text = name[b] ?? "";
  arrow.visible = edge !== NONE;
  evidence.text = evidenceOf(edge);
  markPicked();
}

function markPicked() {
  const row = state.rows.indexOf(state.picked);
  drawn.selected.indices = row === NONE ? [] : [row];
  placeLabels();
}

function setFocus(node) {
  state.focus = node;
  search.value = name[node] ?? "";
  search.value_input = search.value;
  findRows();
  drawGraph();
  fitView();
  const staysPicked = node === NONE && state.picked !== NONE;
  pick(staysPicked ? state.picked : (state.rows[0] ?? NONE));
}

// The view. Pixels count from the top left corner of the frame.

function toPixels([pointX, pointY]) {
  const { x_range, y_range } = canvas;
  return [
    (canvas.inner_width * (pointX - x_range.start)) / (x_range.end - x_range.start),
    (canvas.inner_height * (y_range.end - pointY)) / (y_range.end - y_range.start),
  ];
}

const pixelsOf = (node) => toPixels([x[node], y[node]]);

function isInFrame([left, top], [right, bottom] = [left, top]) {
  return left >= 0 && top >= 0 && right <= canvas.inner_width && bottom <= canvas.inner_height;
}

// The middle of these nodes, and the units that a pixel has to span for all of them to fit.
function viewOf(members) {
  const [xs, ys] = [x, y].map((axis) => members.map((node) => axis[node]));
  const middle = (values) => (Math.min(...values) + Math.max(...values)) / 2;
  const span = (values) => Math.max(...values) - Math.min(...values);
  const unit = 1.2 * Math.max(span(xs) / canvas.inner_width, span(ys) / canvas.inner_height);
  return { middleX: middle(xs), middleY: middle(ys), unit };
}

function fitView() {
  if (!name.length || !canvas.inner_width || !canvas.inner_height) return;
  const view = viewOf(activeNodes());
  const wholeUnit = viewOf(allNodes).unit || 1;
  const unit = view.unit ? Math.max(view.unit, wholeUnit / MAX_ZOOM) : wholeUnit;
  const halfWidth = (unit * canvas.inner_width) / 2;
  const halfHeight = (unit * canvas.inner_height) / 2;
  canvas.x_range.setv({ start: view.middleX - halfWidth, end: view.middleX + halfWidth });
  canvas.y_range.setv({ start: view.middleY - halfHeight, end: view.middleY + halfHeight });
}

// Each name goes to a side of its node where it is whole and touches no other, or is left out.
// The focus chooses first, then the picked edge, the nodes that changed, and the hubs.
function placeLabels() {
  state.ruler ??= document.createElement("canvas").getContext("2d");
  state.ruler.font = "11px sans-serif";
  const active = new Set(activeNodes());
  const order = new Set([state.focus, ...ends(state.picked), ...label_order]);
  const margin = state.focus === NONE ? label_margin : 0;
  const placed = [];
  const touches = (a, b) =>
    Math.abs(a.centreX - b.centreX) < (a.width + b.width) / 2 + margin &&
    Math.abs(a.centreY - b.centreY) < LABEL_HEIGHT + margin;
  const fits = (box) =>
    isInFrame(
      [box.centreX - box.width / 2, box.centreY - LABEL_HEIGHT / 2],
      [box.centreX + box.width / 2, box.centreY + LABEL_HEIGHT / 2],
    ) && !placed.some((other) => touches(box, other));

  for (const node of order) {
    if (!active.has(node) || !isInFrame(pixelsOf(node))) continue;
    const box = labelBoxes(node).find(fits);
    if (box) placed.push(box);
  }
  labels.data = {
    x: placed.map((box) => x[box.node]),
    y: placed.map((box) => y[box.node]),
    label: placed.map((box) => nodes.data.label[box.node]),
    x_offset: placed.map((box) => box.offsetX),
    y_offset: placed.map((box) => box.offsetY),
  };
}

// Where a node's name could go, on each of its sides.
function labelBoxes(node) {
  const [dotX, dotY] = pixelsOf(node);
  const width = state.ruler.measureText(nodes.data.label[node]).width + 4;
  return SIDES.map(([sideX, sideY]) => {
    const gap = sideX && sideY ? 0.6 * dot_radius : dot_radius + 1;
    const offsetX = sideX * (width / 2 + gap);
    const offsetY = sideY * (LABEL_HEIGHT / 2 + gap);
    return { node, width, offsetX, offsetY, centreX: dotX + offsetX, centreY: dotY + offsetY };
  });
}

// Taps. Bokeh's own test asks for a hit on the line itself, which a finger seldom makes.

function distanceToEdge([tapX, tapY], edge) {
  const [startX, startY] = toPixels(pointOn(edge, 0));
  const [endX, endY] = toPixels(pointOn(edge, 1));
  const [alongX, alongY] = [endX - startX, endY - startY];
  const projection = (tapX - startX) * alongX + (tapY - startY) * alongY;
  const share = Math.min(Math.max(projection / (alongX ** 2 + alongY ** 2 || 1), 0), 1);
  return Math.hypot(startX + share * alongX - tapX, startY + share * alongY - tapY);
}

function nearest(items, distanceTo) {
  let best = { item: NONE, distance: Infinity };
  for (const item of items) {
    const distance = distanceTo(item);
    if (distance < best.distance) best = { item, distance };
  }
  return best;
}

// A dot takes the tap if it is hit, and otherwise the nearest edge does. A faded dot gives way to
// an edge that crosses it.
function tapGraph() {
  const tap = toPixels([cb_obj.x, cb_obj.y]);
  const distanceToNode = (node) => {
    const [dotX, dotY] = pixelsOf(node);
    return Math.hypot(dotX - tap[0], dotY - tap[1]);
  };
  const activeNode = nearest(activeNodes(), distanceToNode);
  const anyNode = nearest(allNodes, distanceToNode);
  const edge = nearest(state.rows, (row) => distanceToEdge(tap, row));
  if (activeNode.distance <= dot_radius + 3) setFocus(activeNode.item);
  else if (anyNode.distance <= dot_radius && edge.distance > dot_radius) setFocus(anyNode.item);
  else if (edge.distance <= REACH) pick(edge.item);
  else if (anyNode.distance <= REACH) setFocus(anyNode.item);
}

// Setting a model above calls this script again, so each action first asks whether it has news.
const actions = {
  start() {
    state.isReady = true;
    // The table would take the keyboard from the search box and the slider at each redrawing.
    const { grid } = Bokeh.index.find_one(table);
    if (grid) grid.focus = () => {};
    setFocus(NONE);
  },
  slide() {
    findRows();
    drawGraph();
    const isAllInView = activeNodes().every((node) => isInFrame(pixelsOf(node)));
    if (state.focus !== NONE && !isAllInView) fitView();
    if (state.picked === NONE) pick(state.rows[0] ?? NONE);
    else markPicked();
  },
  search() {
    const typed = name.includes(search.value) ? search.value : search.value.trim();
    const node = name.indexOf(typed);
    if (node !== state.focus) setFocus(node);
  },
  type() {
    if (!search.value_input && state.focus !== NONE && name[state.focus]) setFocus(NONE);
    else writeStatus();
  },
  showAll() {
    setFocus(NONE);
  },
  pickRow() {
    const edge = state.rows[drawn.selected.indices[0]];
    if (edge !== undefined && edge !== state.picked) pick(edge);
  },
  tapGraph,
  tapCurve() {
    const distanceToStep = (step) => Math.abs(curve.data.time[step] - cb_obj.x);
    slider.value = nearest(curve.data.label.keys(), distanceToStep).item;
  },
  goToChange() {
    const [node, step] = greatest_change;
    slider.value = step;
    setFocus(node);
    Bokeh.index.find_one(search).el.scrollIntoView({ block: "nearest" });
  },
  fit() {
    fitView();
    placeLabels();
  },
  moveView: placeLabels,
};
if (state.isReady || cb_data.action === "start") actions[cb_data.action]();
