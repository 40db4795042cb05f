// Which variables are trended, and over what time.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { $, element, say, toast } from "./dom.js";
import { clock, duration } from "./format.js";
import { History } from "./history.js";
import { ofKind, state } from "./state.js";
import { drawTrend, makeScene } from "./trend.js";

const MOST = 8; // rows
const SPANS = [1, 5, 15, 30, 60, 120, 480, 1440, 10080, 43200].map((minutes) => 60 * minutes);
const history = new History();
const boxes = new Map();
let chosen = null; // names; null until the operator has chosen
let end = null; // of the window, in plant seconds; null follows the present
let charts = [];
let arranged = "";
let [busy, again] = [false, false];

const storageKey = () => `plantmpc trends ${state.controller.name}`;
const pairOf = ({ name, pair }) => pair ?? state.tuning?.pairs[name];
export const span = () => Number($("span").value);

export function trendBox(name) {
  const box = element("input", { type: "checkbox", ariaLabel: `Trend ${name}` });
  box.onchange = () => {
    const others = rowNames().filter((one) => one !== name);
    if (box.checked && others.length >= MOST) {
      box.checked = false;
      return toast(`At most ${MOST} trends fit. Clear one first.`);
    }
    chosen = box.checked ? [...others, name] : others;
    localStorage.setItem(storageKey(), chosen.join("\n"));
    showTrends();
  };
  boxes.set(name, box);
  return box;
}

export function startTrends() {
  chosen = localStorage.getItem(storageKey())?.split("\n").filter((name) => state.variables.has(name)) ?? null;
  const usual = SPANS.find((one) => one >= 100 * state.controller.sample_time) ?? SPANS.at(-1);
  $("span").append(...SPANS.map((one) => new Option(duration(one), one, false, one === usual)));
  const move = (to) => {
    end = to >= state.status.time ? null : to;
    showTrends();
  };
  $("span").onchange = showTrends;
  $("earlier").onclick = () => move((end ?? state.status.time) - span() / 2);
  $("later").onclick = () => move(end + span() / 2);
  $("now").onclick = () => move(Infinity);
}

/** Unless chosen: the CVs with setpoints, then those whose MV is not yet shown. A preview adds its own. */
function rowNames() {
  if (chosen) return chosen;
  const rows = ofKind("cv").filter((cv) => cv.has_setpoint);
  for (const cv of ofKind("cv")) {
    if (!rows.length || (pairOf(cv) && rows.every((row) => pairOf(row) !== pairOf(cv)))) rows.push(cv);
  }
  return rows.slice(0, 3).map((cv) => cv.name);
}

function arrange() {
  const names = rowNames();
  boxes.forEach((box, name) => (box.checked = names.includes(name)));
  const previewed = (state.preview?.changed ?? []).filter((name) => !names.includes(name));
  const shown = [...previewed, ...names].slice(0, MOST).flatMap((name) => {
    const variable = state.variables.get(name);
    return variable.kind === "cv" && pairOf(variable) ? [name, pairOf(variable)] : [name];
  });
  if (shown.join("\n") === arranged) return;
  arranged = shown.join("\n");
  charts.forEach(([chart]) => chart.remove());
  charts = shown.map((name) => {
    const variable = state.variables.get(name);
    const chart = new Chart(name, variable.description);
    chart.figure.classList.toggle("first", variable.kind === "cv");
    $("charts").append(chart.figure);
    return [chart, variable];
  });
}

/** One redraw at a time. A call during one makes another follow. */
export async function showTrends() {
  if (busy) return void (again = true);
  if ($("trends").hidden) return;
  busy = true;
  try {
    await redraw();
    say($("trend-note"), end === null ? "" : `The past, up to ${clock(end)}`);
  } catch (error) {
    say($("trend-note"), `These trends are old. ${error.message}`);
  }
  busy = false;
  if (again) {
    again = false;
    showTrends();
  }
}

async function redraw() {
  arrange();
  $("later").disabled = $("now").disabled = end === null;
  const names = [...new Set(charts.map(([, variable]) => variable.name))];
  if (!names.length) return;
  const plan = await get("plan", names.map((name) => ["name", name]));
  const [until, live] = [end ?? plan.time, end === null];
  await history.load(names, until - span(), until, live);
  const horizon = Math.min(state.tuning?.horizon ?? span(), 2 * span());
  const to = live ? Math.max(until + horizon, state.preview?.times.at(-1) ?? 0) : until;
  const scene = makeScene(history.data, plan, until - span(), to);
  for (const [chart, variable] of charts) drawTrend(chart, variable, scene);
}
