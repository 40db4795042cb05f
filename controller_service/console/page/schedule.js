// Previewing an entry, confirming it, and the entries that are pending.

import { limitCautions, presentValue, stepCautions } from "./cautions.js";
import { change, confirmAgain, confirmChange } from "./confirm.js";
import { $, element, fill, say, set, table } from "./dom.js";
import { askPreview, describe } from "./effects.js";
import { focusOn, readForm, resetForm, showForm, startForm } from "./entry.js";
import { between, clock, duration, exact, quantity } from "./format.js";
import { look, rounded, setting } from "./seen.js";
import { needing, state } from "./state.js";
import { showTrends } from "./trends.js";

const REFRESH = 1500; // ms, at least, between previews of the same entry
let proposal = null; // the `body` that Confirm sends, what was `seen` then, and the `asking` for its previews
let refreshAt = Infinity;
let previewedCycle = null;

export function startSchedule() {
  startForm();
  $("entry").onsubmit = propose;
  $("discard").onclick = close;
  $("accept").onclick = accept;
}

export function proposeSetpoint(name) {
  close();
  focusOn(name);
}

/** With `seen`, each value is followed by the present one. */
function valuesText({ setpoints, disturbances, limits }, seen) {
  const list = (values, text, present) =>
    Object.entries(values).map(([name, value]) => {
      const variable = state.variables.get(name);
      return `${name} ${text(value, variable)}${seen ? ` (now ${present(seen.settings[name], variable)})` : ""}`;
    });
  const range = (pair, variable) => between(pair.map(rounded), variable);
  return [
    ...list(setpoints, exact, ({ setpoint }, variable) => setting(setpoint, variable)),
    ...list(disturbances, exact, (_, variable) => quantity(presentValue(variable), variable)),
    ...list(limits, range, ({ low, high }, variable) => range([low, high], variable)),
  ].join(", ");
}

/** Confirm is there at once, so that nobody has to wait for a preview. */
async function propose(event) {
  event.preventDefault();
  say($("refusal"), "");
  const seen = look();
  try {
    const body = readForm(seen);
    proposal = { body, seen, asking: new AbortController() };
    const when = body.at ? `At ${$("at").value.replace("T", " ")}` : `${body.after} after you confirm`;
    const ramp = body.ramp === "0 min" ? "" : `, over ${body.ramp}`;
    set($("proposal"), `${when}${ramp}: ${valuesText(body, seen)}.`);
    showPreview({ effects: ["Computing… You need not wait for it."] });
    $("preview").focus();
    await preview();
  } catch (error) {
    refuse(error);
  }
}

async function preview() {
  const [mine, began] = [proposal, performance.now()];
  [refreshAt, previewedCycle] = [Infinity, state.status.number];
  const answer = await askPreview(mine.body, mine.asking.signal).catch((error) => error);
  if (mine !== proposal) return;
  // A slow preview is repeated seldom, to leave room for other people's.
  refreshAt = performance.now() + Math.max(REFRESH, 2 * (performance.now() - began));
  if (answer instanceof Error) throw answer;
  showPreview(answer);
}

/** After a new cycle, so that an open preview starts from the present. */
export async function refreshPreview() {
  if (!proposal || previewedCycle === state.status.number || performance.now() < refreshAt) return;
  await preview().catch((error) => showPreview({ note: error.message }));
}

function showPreview(answer) {
  const body = proposal?.body;
  state.preview = answer?.times
    ? { ...answer, changed: Object.keys({ ...body.setpoints, ...body.limits }), delayed: !body.at }
    : null;
  [$("preview").hidden, $("entry").hidden] = [!answer, Boolean(answer)];
  $("outcome").replaceChildren(...(state.preview ? timesToSpec(state.preview) : []), ...describe(answer ?? {}));
  showTrends();
}

function timesToSpec({ start, specification, changed }) {
  const relative = (time) => `${time < start ? "−" : ""}${duration(Math.abs(time - start))}`;
  const rows = Object.entries(specification)
    .filter(([name, { reached, off }]) => changed.includes(name) || reached === null || off)
    .sort(([one], [other]) => changed.includes(other) - changed.includes(one))
    .map(([name, { reached, off, anyway }]) => [
      name,
      reached === null
        ? element("span", { className: anyway ? "quiet" : "warn" }, anyway ? "Off anyway" : "Not reached")
        : off || reached >= start
          ? relative(reached)
          : "throughout",
      duration(off),
    ]);
  if (!rows.length) return [];
  return [element("table", {}, ...table(["CV", "Time to spec", "Off spec"], rows, ["", "number", "number"]))];
}

function close() {
  proposal?.asking.abort();
  proposal = null;
  say($("refusal"), "");
  showPreview(null);
  $("try").focus();
}

function refuse({ message }) {
  close();
  say($("refusal"), message);
}

function finish() {
  resetForm();
  close();
}

/** None for a grade as the controller file has it: an engineer chose those values, and nobody typed them. */
function cautions({ setpoints, disturbances, limits, grade }, seen) {
  if (grade) return [];
  const [steps, pairs] = [{ ...setpoints, ...disturbances }, limits].map((each) => new Map(Object.entries(each)));
  return [...new Set([...steps.keys(), ...pairs.keys()])].flatMap((name) => {
    const [variable, from] = [state.variables.get(name), seen.settings[name]];
    if (variable.kind === "dv") return stepCautions(variable, presentValue(variable), steps.get(name));
    const [low, high] = pairs.get(name) ?? [from.low, from.high];
    const setpoint = steps.get(name) ?? from.setpoint;
    return [
      ...(steps.has(name) ? stepCautions(variable, from.setpoint, setpoint) : []),
      ...limitCautions(variable, from, { low, high, setpoint }),
    ];
  });
}

async function accept({ detail: clicks }) {
  if (!proposal || clicks > 1) return; // Confirm may have come up under a double click on Preview
  const { body, seen, asking } = proposal;
  const warnings = cautions(body, seen);
  if (warnings.length) {
    const options = { seen, warnings, done: finish, refused: refuse };
    return confirmAgain($("proposal").textContent, "POST", "schedule", body, options);
  }
  asking.abort();
  proposal = null; // a second click must not make a second entry
  await change("POST", "schedule", body, seen).then(finish, refuse);
}

export function showSchedule() {
  const { schedule, time } = state.status;
  showForm();
  const brief = schedule.map(({ id, setpoints, disturbances, limits }) => [id, setpoints, disturbances, limits]);
  fill($("pending"), brief, () => schedule.map(pendingItem));
  schedule.forEach((entry, i) => {
    const wait = entry.time > time ? `in ${duration(entry.time - time)}` : "under way";
    set($("pending").children[i].querySelector("b"), `${clock(entry.time)}, ${wait}`);
  });
}

function pendingItem(entry) {
  const values = `${valuesText(entry)}${entry.ramp ? `, over ${duration(entry.ramp)}` : ""}`;
  const onclick = () => confirmChange(`Cancel the change to ${values}?`, "DELETE", `schedule/${entry.id}`);
  const words = element(
    "div",
    {},
    element("b"),
    ` ${entry.note}`,
    element("p", { className: "quiet" }, values),
  );
  return element("li", {}, words, needing("operator", element("button", { onclick }, "Cancel")));
}
