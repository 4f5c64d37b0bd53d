// The log switch and the time zoom, as changes to the Vega-Lite definition of any chart over time.

const DAY = 864e5, LOG_TITLE = " (log scale)";

function unitsOf(part, root = part, data = part.data) {
  if (part.layer) return part.layer.flatMap((layer) => unitsOf(layer, root, layer.data ?? data));
  if (typeof part.mark === "string") part.mark = { type: part.mark };
  const rows = data?.values ?? root.datasets?.[data?.name] ?? [];
  return part.encoding ? [{ mark: part.mark, encoding: part.encoding, rows }] : [];
}

const timed = (definition) => unitsOf(definition).filter((unit) => unit.encoding.x?.field === "time");
const measured = (definition) => unitsOf(definition).filter((unit) => unit.encoding.y?.field);
const timeOf = (value) => (typeof value === "string" ? Date.parse(value) : value);
const isDated = (definition) => timed(definition)[0].encoding.x.type === "temporal";
const isLog = (definition) => measured(definition).some((unit) => unit.encoding.y.scale?.type?.endsWith("log"));
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

function isStacked(definition) {
  return measured(definition).some(({ mark, encoding }) => mark.type === "area" && !encoding.y2);
}

function timeSpan(definition) {
  const times = timed(definition)
    .flatMap(({ rows }) => rows.flatMap((row) => [timeOf(row.time), timeOf(row.until)]))
    .filter(Number.isFinite);
  return least(times) < most(times) ? [least(times), most(times)] : null;
}

function timeText(definition, time) {
  return isDated(definition) ? new Date(time).toISOString().slice(0, 10) : String(+time.toPrecision(4));
}

// The heights within a window of time: of lines, dots and levels, and apart from them of bands.
function heights(definition, [first, last]) {
  const lines = [], bands = [];
  for (const { encoding, rows } of measured(definition)) {
    const within = rows.filter((row) => !(timeOf(row.until ?? row.time) < first || timeOf(row.time) > last));
    for (const { field } of [encoding.y, encoding.y2].filter(Boolean)) {
      (encoding.y2 ? bands : lines).push(within.map((row) => row[field]));
    }
  }
  return [lines, bands].map((parts) => parts.flat().filter(Number.isFinite));
}

function allowsLog(definition) {
  const [lines] = heights(definition, [-Infinity, Infinity]);
  return !isStacked(definition) && most(lines) > 0 && least(lines) > -1e-6 * most(lines);
}

function zoom(definition, [first, last], [start, end]) {
  const dated = isDated(definition);
  for (const { mark, encoding } of timed(definition)) {
    mark.clip = true;
    if (mark.strokeWidth?.expr) mark.strokeWidth.expr += ` * ${(end - start) / (last - first)}`;
    encoding.x.scale = { ...encoding.x.scale, domain: [first, last].map(dated ? Math.round : Number), nice: false };
    if (!dated || !encoding.x.axis) continue;
    const days = (last - first) / DAY, years = new Set([first, last].map((t) => new Date(t).getUTCFullYear()));
    encoding.x.axis.format = days > 300 ? "%b %Y" : "%-d %b";
    encoding.x.axis.tickCount = Math.max(1, Math.min(encoding.x.axis.tickCount ?? 8, Math.floor(days)));
    encoding.x.title = `Date (${[...years].join(" to ")})`;
  }
}

function logTicks(low, high) {
  const steps = high < 4 * low ? [1, 1.5, 2, 3, 4, 5, 7] : high < 300 * low ? [1, 2, 5] : [1], ticks = [];
  for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) {
    ticks.push(...steps.map((step) => Number(`${step}e${power}`)));
  }
  return ticks.filter((tick) => low <= tick && tick <= high);
}

// Fits the upright axis to what the window holds. A wide band may leave a linear axis.
function rescale(definition, window, log) {
  const [lines, bands] = heights(definition, window);
  if (isStacked(definition) || !lines.length) return;
  const highest = Math.max(most(lines), most(bands)), positive = lines.filter((value) => value > 0);
  let scale = { type: "linear", domain: [Math.min(0, least(lines), least(bands)), highest], nice: true };
  if (highest > 2 * most(lines) && most(lines) > 0) scale.domain[1] = 1.5 * most(lines);
  if ((log &&= positive.length > 0)) {
    const domain = [Math.max(least(positive), 1e-6 * most(lines)) / 1.5, 1.2 * Math.min(highest, 30 * most(lines))];
    scale = { type: "log", domain, clamp: true, nice: false };
  }
  for (const { mark, encoding: { y } } of measured(definition)) {
    if (mark.type !== "text") mark.clip = true;
    y.scale = scale;
    y.title = ((y.title ?? "").replace(LOG_TITLE, "") + (log ? LOG_TITLE : "")).trim();
    if (!y.axis) continue;
    delete y.axis.values;
    if (log) Object.assign(y.axis, { values: logTicks(...scale.domain), tickCount: 40 });
  }
  // This remark is about the axis that was replaced.
  definition.layer &&= definition.layer.filter((layer) => layer.description !== "ceiling");
}
