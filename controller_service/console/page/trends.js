// Which variables are trended, and over what time.

import { get } from "./api.js";
import { Chart } from "./chart.js";
import { $, element, say, toast } from "./dom.js";
import { clock, duration } from "./format.js";
import { History } from "./history.js";
import { Marks } from "./marks.js";
import { watchPointer } from "./pointer.js";
import { ofKind, recordOf, state } from "./state.js";
import { drawTrend, makeScene, previewAt } from "./trend.js";
import { openWhy } from "./why.js";

const MOST = 8; // rows
const SPANS = [1, 5, 15, 30, 60, 120, 480, 1440, 10080, 43200].map((minutes) => 60 * minutes);
const NARROWEST = 4; // samples in a zoomed window
const [history, marks] = [new History(), new Marks()];
const zoomed = new Option(); // among the spans, while a zoom lasts
const boxes = new Map();
let chosen = []; // names
let end = null; // of the window, in plant seconds; null follows the present
let scene = null; // as last drawn
let unzoomed = ""; // the span to go back to
let charts = [];
let arranged = "";
let [busy, again] = [false, false];

const storageKey = () => `plantmpc trends ${state.controller.name}`;
const pairOf = ({ name, pair }) => pair ?? state.tuning?.pairs[name];
export const span = () => Number($("span").value);

export function trendBox(name) {
  const box = element("input", { type: "checkbox", ariaLabel: `Trend ${name}` });
  box.onchange = () => {
    const others = chosen.filter((one) => one !== name);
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
  chosen =
    localStorage
      .getItem(storageKey())
      ?.split("\n")
      .filter((name) => state.variables.has(name)) ?? firstChoice();
  const usual = SPANS.find((one) => one >= 100 * state.controller.sample_time) ?? SPANS.at(-1);
  $("span").append(...SPANS.map((one) => new Option(duration(one), one, false, one === usual)));
  const move = (to) => {
    end = to >= state.status.time ? null : to;
    showTrends();
  };
  $("span").onchange = () => {
    zoomed.remove();
    showTrends();
  };
  $("earlier").onclick = () => move((end ?? state.status.time) - span() / 2);
  $("later").onclick = () => move(end + span() / 2);
  $("now").onclick = () => {
    if (zoomed.isConnected) $("span").value = unzoomed;
    zoomed.remove();
    move(Infinity);
  };
}

const timeAt = (share) => scene.from + share * (scene.to - scene.from);

function zoom(left, right) {
  if (!scene || timeAt(left) >= scene.now) return;
  end = Math.min(timeAt(right), scene.now);
  const width = Math.max(end - timeAt(left), NARROWEST * state.controller.sample_time);
  if (!zoomed.isConnected) unzoomed = $("span").value;
  $("span").prepend(Object.assign(zoomed, { text: `Zoom: ${duration(width)}`, value: width }));
  zoomed.selected = true;
  showTrends();
}

function askWhy(variable, share) {
  if (!scene || variable.kind === "dv") return;
  if (timeAt(share) > scene.now) return openWhy(variable);
  const at = history.nearest(timeAt(share), Math.max(state.controller.sample_time, (scene.to - scene.from) / 50));
  if (at === null) toast("No cycle was recorded at that time.");
  else openWhy(variable, at);
}

/** The CVs with setpoints, then those nearest to a limit. */
function firstChoice() {
  const room = (cv) => {
    const { value, low, high } = recordOf(cv);
    return cv.has_setpoint
      ? -1e9
      : Math.min(value - (low ?? -Infinity), (high ?? Infinity) - value, 1e300) / cv.span;
  };
  const ranked = ofKind("cv").sort((one, other) => room(one) - room(other));
  return ranked.slice(0, 3).map((cv) => cv.name);
}

/** A preview adds the rows of the CVs that it changes. */
function arrange() {
  boxes.forEach((box, name) => (box.checked = chosen.includes(name)));
  const changed = (state.preview?.changed ?? []).filter((name) => state.variables.get(name).kind === "cv");
  const previewed = changed.filter((name) => !chosen.includes(name));
  const shown = [...previewed, ...chosen].slice(0, MOST).flatMap((name) => {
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
    watchPointer(chart.frame, (share) => askWhy(variable, share), zoom);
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
    const notes = [end !== null && `The past, up to ${clock(end)}`, marks.incomplete && "Zoom in to see every mark"];
    say($("trend-note"), notes.filter(Boolean).join(". "));
  } catch (error) {
    history.forget(); // some marks may be missing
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
  const plan = await get(
    "plan",
    names.map((name) => ["name", name]),
  );
  const [until, live] = [end ?? plan.time, end === null];
  await history.load(names, until - span(), until, live);
  await marks.load(history);
  const horizon = Math.min(Math.max(state.tuning?.horizon ?? 0, span() / 4), 2 * span());
  const to = live ? Math.max(until + horizon, previewAt(until)?.times.at(-1) ?? 0) : until;
  scene = makeScene(history.data, marks, plan, until - span(), to);
  for (const [chart, variable] of charts) drawTrend(chart, variable, scene);
}
