// The engineer's view: prediction errors, step responses, weights and estimated parameters.

import { get } from "./api.js";
import { Chart, colour, line, timeAxis } from "./chart.js";
import { $, fill, set, table } from "./dom.js";
import { duration, exact, short, stamp } from "./format.js";
import { History } from "./history.js";
import { ofKind, state } from "./state.js";
import { span } from "./trends.js";

const RECENT = 500; // samples; few enough to come unthinned, since extremes would inflate the mean square
const [history, recent] = [new History(), new History()];
let errors = null;
let responses = [];
let shown = null;
let busy = false;

export const weightOf = ({ name }) =>
  state.status.settings[name].weight ?? state.tuning?.weights[name] ?? null;

export function startModel() {
  $("model-cv").append(...ofKind("cv").map(({ name }) => new Option(name, name)));
  $("model-cv").onchange = showModel;
}

export async function showModel() {
  if ($("model").hidden) return;
  showTables();
  if (busy) return;
  const cv = state.variables.get($("model-cv").value);
  busy = true;
  try {
    if (cv !== shown) await showResponses(cv);
    await showErrors(cv);
    set($("model-note"), "");
  } catch (error) {
    set($("model-note"), error.message);
  }
  busy = false;
  if (cv.name !== $("model-cv").value) showModel();
}

function showTables() {
  const weights = [...ofKind("cv"), ...ofKind("mv")].map((variable) => {
    const weight = weightOf(variable);
    return [variable.name, variable.kind === "cv" ? "Error" : "Moves", weight === null ? "–" : short(weight)];
  });
  fill($("weights"), weights, () => table(["Variable", "Weight on", "Weight"], weights, ["", "", "number"]));
  const parameters = Object.entries(state.status.parameters).map(([name, value]) => {
    const biased = state.variables.get(name.slice(0, name.lastIndexOf(" ")));
    return [name, value.toPrecision(4), biased?.unit ?? ""];
  });
  fill($("parameters"), parameters, () =>
    table(["Name", "Estimate", ""], parameters, ["", "number", "quiet"]),
  );
}

async function showResponses(cv) {
  const { times, inputs } = await get("responses", [["name", cv.name]], 150);
  [errors, ...responses].forEach((chart) => chart?.remove());
  errors = new Chart(cv.name, `over the last ${duration(span())}`);
  $("errors").append(errors.figure);
  const [size, ticksuffix] = times.at(-1) >= 300 ? [60, " min"] : [1, " s"];
  responses = Object.entries(inputs).map(([name, { gain, values }]) => {
    const units = `${cv.unit || "1"} per ${state.variables.get(name).unit || "1"}`;
    const chart = new Chart(
      name,
      gain === null ? `does not settle; ${units}` : `gain ${short(gain)} ${units}`,
    );
    $("responses").append(chart.figure);
    chart.draw(
      [
        line(
          "Value",
          times.map((time) => time / size),
          values,
        ),
      ],
      { xaxis: { ticksuffix, nticks: 5 } },
    );
    return chart;
  });
  shown = cv;
}

async function showErrors(cv) {
  const now = state.status.time;
  await history.load([cv.name], now - span(), now, true);
  const values = history.data.variables[cv.name].innovation;
  const counted = Math.min(span(), RECENT * state.controller.sample_time);
  await recent.load([cv.name], now - counted, now, true);
  const known = recent.data.variables[cv.name].innovation.filter((value) => value !== null);
  const mean = (of) => known.reduce((sum, value) => sum + of(value), 0) / known.length;
  const [bias, rms] = [mean((value) => value), Math.sqrt(mean((value) => value ** 2))];
  set(
    errors.readout,
    known.length ? `last ${duration(counted)}: mean ${exact(short(bias), cv)}, RMS ${exact(short(rms), cv)}` : "no readings",
  );
  const trace = {
    ...line("Value", history.data.times.map(stamp), values),
    mode: "markers",
    marker: { size: 4, color: colour("ink") },
  };
  errors.draw([trace], {
    xaxis: timeAxis(now - span(), now),
    yaxis: { zeroline: true, rangemode: "tozero" },
  });
}
