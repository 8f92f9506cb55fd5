// Draws a trend with plotly: a line for the mean, and a band from the least to the greatest value.
// An estimate is a dashed line in a hatched band, which is its range.
import { h } from "./dom.js";
import { duration, exact, listing, moment, unit } from "./format.js";
import { live } from "./live.js";
import { tickStep, timeTicks } from "./time_ticks.js";

// No red, amber or yellow: those belong to alarms.
const COLOURS = ["#1f4e79", "#2a8a7f", "#30363c", "#6f94c9", "#6b7f2a", "#7a6a9c", "#8a7560", "#3fa7c4"];
const DASHES = ["solid", "dot", "longdashdot"]; // plain dashes belong to estimates
const GROUPS = [
  ["length", "Level", ["level"]], ["flow", "Flow", ["flow", "meter"]], ["target", "Target", ["target"]], ["running", "Running", ["running"]], ["power", "Power", ["power"]], ["cost_rate", "Cost", ["cost_rate"]],
];
const SUFFIXES = {
  level: "", flow: " (sent)", meter: " (measured)", target: " (target)", estimate: " (estimated)",
  running: " (running)", power: " (power, estimated)", cost_rate: " (cost, estimated)",
};
const LABEL_PIXELS = 130; // of the chart's width for each tank, without which limits go unlabelled

const colourOf = (number) => COLOURS[number % COLOURS.length];

let loading;

function library() {
  loading ??= new Promise((onload, reject) => {
    const onerror = () => ((loading = null), reject(new Error("the chart library could not be loaded")));
    document.head.append(h("script", { src: "static/plotly.min.js", onload, onerror }));
  });
  return loading;
}

// plotly reads tags and %{...} in names.
const inert = (name) => name.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function band(times, least, greatest) {
  const outline = { x: [], y: [] };
  for (let first = 0, end = 0; end <= times.length; end++) {
    if (least[end] != null) continue;
    const run = times.slice(first, end);
    outline.x.push(...run, ...[...run].reverse(), null);
    outline.y.push(...greatest.slice(first, end), ...least.slice(first, end).reverse(), null);
    first = end + 1;
  }
  return outline;
}

function traces(line, number, times, stamps, kind, yaxis) {
  const { size, symbol } = unit(kind);
  const [least, mean, greatest] = [line.min, line.mean, line.max].map((values) => values.map((value) => value && value / size));
  const color = colourOf(number);
  const name = inert(line.name) + SUFFIXES[line.kind];
  const common = { yaxis, legendgroup: `${number}`, mode: "lines" };
  const alone = mean.map((_, n) => (mean[n - 1] == null && mean[n + 1] == null ? 5 : 0));
  const drawn = {
    ...common, name, x: times, y: mean, text: stamps, hovertemplate: `%{text}<br>${name}: %{y:.4~r} ${inert(symbol)}<extra></extra>`,
    line: { color, width: 1.8, dash: DASHES[Math.floor(number / COLOURS.length) % DASHES.length] },
  };
  if (mean.some((value, n) => value != null && alone[n])) Object.assign(drawn, { mode: "lines+markers", marker: { color, size: alone, opacity: 1, line: { width: 0 } } });
  const spread = { ...common, ...band(times, least, greatest), fill: "toself", fillcolor: `${color}33`, line: { width: 0.6, color: `${color}66` } };
  return [{ ...spread, showlegend: false, hoverinfo: "skip" }, drawn];
}

function estimateTraces(level, number, trend, stamps, yaxis) {
  const [likely, low, high, left] = ["estimate", "estimate_low", "estimate_high", "estimate_left"]
    .map((kind) => trend.series.find((line) => line.kind === kind && line.name === level.name));
  if (!left || level.kind !== "level" || likely.mean.every((value) => value == null)) return [];
  const notes = stamps.map((stamp, n) => {
    if (likely.mean[n] == null) return stamp;
    const ends = [low.min[n], high.max[n]].map((value) => inert(exact("length", value, 3))).join(" to ");
    return `${stamp}<br>Range ${ends}${left.min[n] == null ? "" : `, ${duration(left.min[n])} left`}`;
  });
  const [spread, drawn] = traces({ ...likely, min: low.min, max: high.max }, number, trend.times, notes, "length", yaxis);
  const fillpattern = { shape: "/", size: 7, solidity: 0.12, fgcolor: drawn.line.color, bgcolor: `${drawn.line.color}14` };
  const marker = drawn.marker && { marker: { ...drawn.marker, symbol: "circle-open", line: { width: 1 } } };
  const legendgroup = `${number} estimated`;
  return [{ ...spread, legendgroup, fillpattern }, { ...drawn, ...marker, legendgroup, line: { ...drawn.line, dash: "dash" } }];
}

function timeAxis(start, end, width) {
  const [step, tickvals] = [tickStep(start, end, width / 110), timeTicks(start, end, width / 110)];
  const label = (time) => {
    const [day, clock] = moment(time).split(" ");
    return step >= 86_400 ? day : `${clock.slice(0, step < 60 ? 8 : 5)}<br>${day}`;
  };
  return { type: "linear", range: [start, end], tickvals, ticktext: tickvals.map(label), tickangle: 0, gridcolor: "#d6d9dd", zeroline: false };
}

// A tank's limits, its reserve, and its alarm limits where those differ.
function limitsOf(tank) {
  const apart = (one, other) => Math.abs(one - other) > 0.02 * tank.height;
  return Object.entries({
    minimum: tank.min_level, maximum: tank.max_level, reserve: tank.reserve_level > tank.min_level ? tank.reserve_level : null,
    "low alarm": apart(tank.low_alarm, tank.min_level) ? tank.low_alarm : null, "high alarm": apart(tank.high_alarm, tank.max_level) ? tank.high_alarm : null,
  }).filter(([, level]) => level != null);
}

// Each limit is in its tank's colour. One that several tanks share is drawn once, in grey.
function limits(lines, chosen, yref, width) {
  const levels = lines.filter((line) => line.kind === "level" && live.site.tanks.has(line.name));
  const marks = new Map();
  for (const line of levels) {
    for (const [text, level] of limitsOf(live.site.tanks.get(line.name))) {
      const key = `${text} ${level}`;
      marks.set(key, { text, level, owners: [...(marks.get(key)?.owners ?? []), line] });
    }
  }
  const drawn = [...marks.values()].map(({ text, level, owners }) => {
    const [y, color] = [level / unit("length").size, owners.length > 1 ? "#555e67" : colourOf(chosen.indexOf(owners[0]))];
    const whose = owners.length === levels.length ? "" : `${listing(owners.map((line) => inert(line.name)), 3)}: `;
    const label = {
      text: whose + text, xref: "paper", x: levels.indexOf(owners[0]) / levels.length, xanchor: "left", yref, y, yanchor: "bottom", borderpad: 0, showarrow: false, font: { color },
    };
    const line = { type: "line", layer: "below", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color, width: 1, dash: "2px,3px" } };
    return { line, label };
  });
  return { shapes: drawn.map(({ line }) => line), annotations: width / levels.length > LABEL_PIXELS ? drawn.map(({ label }) => label) : [] };
}

// `onZoom` gets the new [start, end], or null after a double click.
export async function drawChart(host, trend, onZoom, withLimits) {
  await library();
  const stamps = trend.times.map(moment);
  const chosen = trend.series.filter((line) => !line.kind.startsWith("estimate"));
  const groups = GROUPS.filter(([, , kinds]) => trend.series.some((line) => kinds.includes(line.kind)));
  const style = getComputedStyle(document.body);
  const layout = {
    paper_bgcolor: "#0000", plot_bgcolor: "#f9fafb", margin: { l: 58, r: 24, t: 16, b: 48 }, hovermode: "closest",
    font: { family: style.fontFamily, size: 0.85 * parseFloat(style.fontSize), color: style.color },
    showlegend: true, legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    xaxis: { ...timeAxis(trend.start, trend.end, host.clientWidth), anchor: "free", position: 0 },
  };
  const data = groups.flatMap(([kind, title, kinds], row) => {
    const suffix = row ? row + 1 : "";
    const lines = trend.series.filter((line) => kinds.includes(line.kind));
    layout[`yaxis${suffix}`] = {
      domain: [1 - (row + 1) / groups.length + (row + 1 < groups.length ? 0.04 : 0), 1 - row / groups.length],
      title: { text: `${title} (${inert(unit(kind).symbol)})` }, gridcolor: "#d6d9dd", zerolinecolor: "#9aa1a9",
      fixedrange: true, automargin: true, rangemode: ["length", "target"].includes(kind) ? "normal" : "tozero",
    };
    if (withLimits && kind === "length") Object.assign(layout, limits(lines, chosen, `y${suffix}`, host.clientWidth));
    return lines.flatMap((line) => [
      ...traces(line, chosen.indexOf(line), trend.times, stamps, kind, `y${suffix}`),
      ...estimateTraces(line, chosen.indexOf(line), trend, stamps, `y${suffix}`),
    ]);
  });
  await Plotly.react(host, data, layout, { displayModeBar: false, responsive: true, doubleClick: false, showTips: false });
  host.removeAllListeners("plotly_relayout");
  host.removeAllListeners("plotly_doubleclick");
  host.on("plotly_relayout", (change) => ("xaxis.range[0]" in change || "xaxis.range[1]" in change) && onZoom([...host.layout.xaxis.range]));
  host.on("plotly_doubleclick", () => onZoom(null));
}
