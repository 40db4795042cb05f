// Drawing one variable: its history, the plan and the preview.

import { colour, line, timeAxis } from "./chart.js";
import { set } from "./dom.js";
import { number, quantity, stamp } from "./format.js";
import { periods } from "./history.js";
import { recordOf, state } from "./state.js";

const DEVIATIONS = 2; // to each side of an estimate, in its band

/** The times of the preview. An entry that starts after a delay has not begun to wait, so it moves with now. */
export function previewAt(now) {
  if (!state.preview) return null;
  const { times, start, delayed } = state.preview;
  const shift = delayed ? now + state.controller.sample_time - times[0] : 0;
  return { times: times.map((time) => time + shift), start: start + shift };
}

/** What all the charts of one redraw share. */
export function makeScene(history, marks, plan, from, to) {
  const [{ times }, now] = [history, plan.time];
  // A line must not bridge a time in which the service was down.
  const longest = Math.max(5 * state.controller.sample_time, (to - from) / 50);
  const gaps = new Set(times.flatMap((time, i) => (times[i + 1] - time > longest ? [i] : [])));
  const broken = (values, filler) =>
    values.flatMap((value, i) => (gaps.has(i) ? [value, filler(value)] : [value]));
  const preview = previewAt(now);
  const passed = preview?.times.filter((time) => time < now).length;
  return {
    history,
    marks,
    plan,
    from,
    to,
    now,
    past: broken(times.map(stamp), (same) => same),
    series: (values) => broken(values, () => null),
    ahead: [now, ...plan.times].map(stamp),
    previewed: preview?.times.slice(passed).map(stamp),
    change: preview?.start,
    toCome: (values = []) => values.slice(passed),
    idle: periods(times, (i) => history.modes[i] !== "control" || gaps.has(i)),
  };
}

export function drawTrend(chart, variable, scene) {
  const { name, kind } = variable;
  const [record, past] = [recordOf(variable), scene.history.variables[name]];
  const traces = LINES[kind](name, past, record, scene);
  for (const side of state.preview && scene.to > scene.now ? [state.preview.lows, state.preview.highs] : [])
    if (Object.hasOwn(side, name)) traces.push(line("New limit", scene.previewed, scene.toCome(side[name]), "hv"));
  const bands = kind === "cv" ? band(past, scene) : [];
  const lines = traces.flatMap((trace) => trace.y).filter((value) => value !== null);
  // A band that has grown very wide must not flatten the lines.
  const [floor, ceiling] = [Math.min(...lines) - variable.span / 2, Math.max(...lines) + variable.span / 2];
  const edges = bands.flatMap((trace) => trace.y).filter((value) => value !== null);
  const range = heights(variable, record, [...lines, ...edges.map((y) => Math.min(Math.max(y, floor), ceiling))]);
  for (const side of kind === "dv" ? [] : ["low", "high"]) {
    const ends = scene.to > scene.now ? [scene.now, scene.to] : [];
    const y = [...scene.series(past[side]), ...ends.map(() => record[side])];
    traces.unshift(line("Limit", [...scene.past, ...ends.map(stamp)], y, "hv"));
  }
  const masked = kind === "cv" ? periods(scene.history.times, (i) => past.masked[i]) : [];
  const shapes = [
    ...scene.idle.map((period) => shade(period, "idle", "not in control", "bottom", scene)),
    ...masked.map((period) => shade(period, "masked", "masked", "top", scene)),
    ...scene.marks.sheds.map((time) => mark(time, "", "alarm", "top")),
    mark(scene.now, "now", "ink", "top"),
    ...(state.preview ? [mark(scene.change, "change", "preview", "bottom")] : []),
  ];
  set(chart.readout, readout(variable, record));
  chart.draw(
    [...bands, ...traces, ...scene.marks.traces()].filter((trace) => trace.y.some((value) => value !== null)),
    { xaxis: timeAxis(scene.from, scene.to), yaxis: { range }, shapes },
  );
}

function readout(variable, { value, estimate, uncertainty, masked, status }) {
  if (!masked && status !== "unmeasured") return quantity(value, variable);
  const doubt = uncertainty && estimate !== null ? ` ± ${number(DEVIATIONS * uncertainty, variable)}` : "";
  return `estimate ${number(estimate, variable)}${doubt} ${variable.unit}`.trim();
}

/** Around the estimate, wherever no reading was used: one closed outline for each such time. */
function band({ estimate, uncertainty }, scene) {
  const [centres, deviations] = [scene.series(estimate), scene.series(uncertainty)];
  const [x, y] = [[], []];
  let unread = [];
  for (let i = 0; i <= centres.length; i++) {
    if (i < centres.length && centres[i] !== null && deviations[i] !== null) {
      unread.push(i);
    } else if (unread.length) {
      const back = [...unread].reverse();
      const edge = (sign) => (j) => centres[j] + sign * DEVIATIONS * deviations[j];
      x.push(...[...unread, ...back].map((j) => scene.past[j]), null);
      y.push(...unread.map(edge(1)), ...back.map(edge(-1)), null);
      unread = [];
    }
  }
  const look = { fill: "toself", fillcolor: colour("band"), line: { width: 0 }, hoverinfo: "skip" };
  return [{ ...line("Uncertainty", x, y), ...look }];
}

const LINES = {
  cv(name, past, record, scene) {
    const { plan, series } = scene;
    const measured = line("Measured", scene.past, series(past.value));
    if (state.variables.get(name).interval)
      Object.assign(measured, { mode: "markers", marker: { size: 4, color: colour("edge") } });
    const traces = [
      measured,
      line("Setpoint", scene.past, series(past.setpoint), "hv"),
      line("Estimate", scene.past, series(past.estimate)),
    ];
    if (scene.to <= scene.now) return traces;
    if (plan.times.length) {
      traces.push(line("Setpoint", scene.ahead, [record.setpoint, ...plan.setpoints[name]], "hv"));
      traces.push(line("Plan", scene.ahead, [record.estimate, ...plan.cvs[name]]));
    }
    if (state.preview) {
      traces.push(line("New setpoint", scene.previewed, scene.toCome(state.preview.setpoints[name]), "hv"));
      traces.push(line("Preview", scene.previewed, scene.toCome(state.preview.cvs[name])));
    }
    return traces;
  },

  mv(name, past, record, scene) {
    const traces = [line("Value", scene.past, scene.series(past.value), "vh")];
    if (scene.to <= scene.now) return traces;
    if (scene.plan.times.length)
      traces.push(line("Plan", scene.ahead, [record.value, ...scene.plan.mvs[name]], "vh"));
    if (state.preview)
      traces.push(line("Preview", scene.previewed, scene.toCome(state.preview.mvs[name]), "vh"));
    return traces;
  },

  dv: (name, past, record, scene) => [line("Value", scene.past, scene.series(past.value))],
};

/** Never so close that noise looks like an upset. A limit comes into view as it is approached. */
function heights({ span }, record, known) {
  if (!known.length) return undefined;
  let [bottom, top] = [Math.min(...known), Math.max(...known)];
  const near = Math.max(top - bottom, span / 5) / 2;
  if (bottom - (record.low ?? -Infinity) < near) bottom = Math.min(bottom, record.low);
  if ((record.high ?? Infinity) - top < near) top = Math.max(top, record.high);
  const half = 0.6 * Math.max(top - bottom, span / 8);
  return [(bottom + top) / 2 - half, (bottom + top) / 2 + half];
}

const upright = (from, to) => ({ x0: stamp(from), x1: stamp(to), yref: "paper", y0: 0, y1: 1 });

function shade([from, to], fill, words, side, scene) {
  const text = to - from > (words.length / 90) * (scene.to - scene.from) ? words : "";
  const label = { text, textposition: `${side} center`, font: { size: 11 } };
  return {
    type: "rect",
    ...upright(from, to),
    layer: "below",
    fillcolor: colour(fill),
    line: { width: 1.5, color: colour(fill) }, // so that even one cycle of a month shows
    label,
  };
}

function mark(time, text, ink, side) {
  const label = {
    text,
    textposition: side === "top" ? "end" : "start",
    textangle: 0,
    xanchor: "left",
    yanchor: side,
    font: { size: 11, color: colour(ink) },
  };
  return { type: "line", ...upright(time, time), line: { color: colour(ink), width: 1 }, label };
}
