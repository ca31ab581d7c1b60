// The page's one callback. Whatever changed, it redraws from the slider, the search box and the
// picked edge. `page.py` names the arguments. Names only ever go into data and plain text.
const { name, x, y } = nodes.data;
const { first, second, lag, p_value } = edges.data;
const count = first.length;
const weight = (step, edge) => weights.data.value[step * count + edge];

// It is busy until the page is ready, and during the changes below, which call it again.
if (state.tags[1]) return;
state.tags = [state.tags[0], true];
let picked = state.tags[0];
if (cb_obj === shown.selected && shown.selected.indices.length) {
  picked = shown.data.edge[shown.selected.indices[0]];
}
if (cb_obj === nodes.selected) search.value = name[nodes.selected.indices[0]] ?? "";
if (cb_obj.event_name === "tap") {
  const gaps = Array.from(curve.data.time, (time) => Math.abs(time - cb_obj.x));
  slider.value = gaps.indexOf(Math.min(...gaps));
}

// The edges of this step, or only those of the node that was searched for.
const step = slider.value;
const focus = name.indexOf(search.value);
const rows = Array.from(first.keys())
  .filter((e) => weight(step, e) && (focus < 0 || first[e] === focus || second[e] === focus))
  .sort((a, b) => Math.abs(weight(step, b)) - Math.abs(weight(step, a)));
const near = new Set([focus, ...rows.flatMap((e) => [first[e], second[e]])]);
const visible = (node) => focus < 0 || near.has(node);
const faint = rows.length > 300 ? 0.12 : 0.5;
const column = (value) => rows.map(value);
const angle = (e) => Math.atan2(x[first[e]] - x[second[e]], y[second[e]] - y[first[e]]);
// A point on an edge. One with a direction keeps to its right, so that the reverse shows too.
const along = (e, share) => [
  x[first[e]] + share * (x[second[e]] - x[first[e]]) + aside * Math.cos(angle(e)),
  y[first[e]] + share * (y[second[e]] - y[first[e]]) + aside * Math.sin(angle(e)),
];
if (picked === null && rows.length) picked = rows[0];

if (![shown.selected, canvas.x_range, canvas.y_range].includes(cb_obj)) {
  shown.data = {
    edge: rows,
    source: column((e) => name[first[e]]),
    target: column((e) => name[second[e]]),
    weight: column((e) => weight(step, e)),
    lag: column((e) => lag[e]),
    p_value: column((e) => p_value[e]),
    x0: column((e) => along(e, 0)[0]),
    y0: column((e) => along(e, 0)[1]),
    x1: column((e) => along(e, 1)[0]),
    y1: column((e) => along(e, 1)[1]),
    head_x: column((e) => along(e, 0.7)[0]),
    head_y: column((e) => along(e, 0.7)[1]),
    angle: column(angle),
    width: column((e) => 0.6 + 4 * Math.min(Math.abs(weight(step, e)) / heavy, 1)),
    alpha: column((e) => Math.min(faint + 1.5 * Math.abs(weight(step, e)) / heavy, 1)),
    head: column((e) => 5 + 8 * Math.min(Math.abs(weight(step, e)) / heavy, 1)),
    colour: column((e) => shades[weight(step, e) < 0 ? 2 : p_value[e] >= 0 ? 1 : 0]),
  };
  shown.selected.indices = rows.includes(picked) ? [rows.indexOf(picked)] : [];
  nodes.selected.indices = focus < 0 ? [] : [focus];
  nodes.data = { ...nodes.data, alpha: name.map((_, node) => (visible(node) ? 1 : 0.1)) };
  for (const mark of marks) mark.location = curve.data.time[step];
  moment.text = `${curve.data.label[step]}: ${rows.length} edges${focus < 0 ? "" : ` at ${name[focus]}`}`;
}

if (picked !== null && picked !== state.tags[0]) {
  const ends = [first[picked], second[picked]];
  const length = pair.data.time.length;
  const [a, b] = ends.map((node) => readings.data.value.slice(node * length, (node + 1) * length));
  pair.data = { time: pair.data.time, a, b };
  curve.data = { ...curve.data, weight: curve.data.label.map((_, s) => weight(s, picked)) };
  captions.forEach((caption, k) => (caption.text = name[ends[k]]));
}

// Names, as many as fit without touching: the focus, the picked edge's, those of nodes that
// changed, and then the hubs'.
const across = canvas.inner_width / (canvas.x_range.end - canvas.x_range.start);
const wanted = [focus, first[picked], second[picked], ...prominent];
const written = [];
const boxes = [];
for (const node of new Set(wanted.filter((node) => node >= 0 && visible(node)))) {
  const box = [x[node] * across, y[node] * across, 14 + 6.5 * nodes.data.label[node].length];
  const touches = (o) => box[0] < o[0] + o[2] && o[0] < box[0] + box[2] && Math.abs(box[1] - o[1]) < spacing;
  if (!boxes.some(touches)) {
    boxes.push(box);
    written.push(node);
  }
}
const of = (values) => written.map((node) => values[node]);
labels.data = { x: of(x), y: of(y), label: of(nodes.data.label) };
state.tags = [picked, false];
