// The form for an entry of the schedule.

import { presentValue } from "./cautions.js";
import { $, element } from "./dom.js";
import { number, readNumber, spedUp } from "./format.js";
import { rounded } from "./seen.js";
import { ofKind, state } from "./state.js";

const OPEN = "none";
const SIDES = ["low", "high"];
const values = new Map(); // by CV or DV, its input
const limits = new Map(); // by CV or MV, those of its two sides
const limitFields = element("details", { id: "new-limits" }, element("summary", {}, "Limits"));

export function startForm() {
  for (const variable of [...ofKind("cv").filter((cv) => cv.has_setpoint), ...ofKind("dv")]) {
    values.set(variable, input(`New ${variable.name} ${variable.unit}`.trim()));
    $(variable.kind === "cv" ? "setpoints" : "disturbances").append(field("label", variable, values.get(variable)));
  }
  const rows = [...ofKind("cv"), ...ofKind("mv")].map((variable) => {
    limits.set(variable, SIDES.map((side) => input(`${variable.name}: new ${side} limit`)));
    const row = field("div", variable, ...limits.get(variable));
    row.style.gridTemplateColumns = "minmax(0, 1fr) 4.5rem 4.5rem 3.6rem";
    return row;
  });
  limitFields.append(
    element("p", { className: "quiet" }, `Low and high. An empty side stays, and "${OPEN}" opens it.`),
    element("div", { className: "scroll" }, ...rows),
  );
  limitFields.ontoggle = showForm;
  $("expected").before(limitFields);

  const grades = Object.keys(state.controller.grades);
  $("grade").append(new Option("None", ""), ...grades.map((name) => new Option(name, name)));
  $("grades").hidden = !grades.length;
  $("expected").hidden = !ofKind("dv").length;
  $("grade").onchange = fillInGrade;
  // Half an hour suits a paper machine, but lies beyond the preview of a fast plant.
  $("after").defaultValue = Math.min(30, Math.ceil(state.controller.sample_time));
  $("when").onchange = showWhen;
}

const input = (ariaLabel) => element("input", { ariaLabel, inputMode: "decimal", oninput: () => ($("grade").value = "") });

function field(tag, variable, ...inputs) {
  const [name, unit] = [variable.name, variable.unit].map((text) => element("span", { title: text }, text));
  return element(tag, { className: "field" }, name, ...inputs, unit);
}

function fillInGrade() {
  const { grades, grade_limits } = state.controller;
  const [ofValues, ofLimits] = [grades, grade_limits].map((all) => new Map(Object.entries(all[$("grade").value] ?? {})));
  values.forEach((input, { name }) => (input.value = ofValues.get(name) ?? ""));
  limits.forEach((inputs, { name }) =>
    inputs.forEach((input, i) => (input.value = ofLimits.has(name) ? (ofLimits.get(name)[i] ?? OPEN) : "")),
  );
  limitFields.open ||= ofLimits.size > 0;
}

function showWhen() {
  $("at").hidden = $("when").value !== "at";
  $("after").hidden = $("after-unit").hidden = !$("at").hidden;
}

/** An empty field shows the present value. */
export function showForm() {
  const { settings } = state.status;
  $("when").options[1].disabled = spedUp(); // the plant's clock is not the one on the wall
  values.forEach((input, variable) => {
    const present = variable.kind === "cv" ? settings[variable.name].setpoint : presentValue(variable);
    input.placeholder = number(present, variable);
  });
  if (!limitFields.open) return;
  limits.forEach((inputs, { name }) =>
    inputs.forEach((input, i) => (input.placeholder = rounded(settings[name][SIDES[i]]) ?? OPEN)),
  );
}

export const focusOn = (name) => values.get(state.variables.get(name)).focus();

export function resetForm() {
  $("entry").reset();
  showWhen();
}

/** The body of the entry. A side of the limits that is left empty is as in `seen`. */
export function readForm(seen) {
  const typed = (input) => input.value.trim().toLowerCase();
  const valuesOf = (kind) =>
    [...values]
      .filter(([variable, input]) => variable.kind === kind && typed(input))
      .map(([{ name }, input]) => [name, readNumber(input, name)]);
  const limit = (name, side, input) => {
    if (!typed(input)) return seen.settings[name][side];
    return typed(input) === OPEN ? null : readNumber(input, `The ${side} limit of ${name}`);
  };
  const pairs = [...limits]
    .filter(([, inputs]) => inputs.some(typed))
    .map(([{ name }, inputs]) => [name, inputs.map((input, i) => limit(name, SIDES[i], input))]);
  const minutes = (id, label) => `${readNumber($(id), label) ?? 0} min`;
  const body = {
    setpoints: Object.fromEntries(valuesOf("cv")),
    disturbances: Object.fromEntries(valuesOf("dv")),
    limits: Object.fromEntries(pairs),
    grade: $("grade").value || null,
    ramp: minutes("ramp", "Ramp"),
    note: $("note").value,
  };
  if ($("when").value === "after") return { ...body, after: minutes("after", "Start in") };
  if (!$("at").value) throw new Error("Enter the date and the time at which to start.");
  return { ...body, at: instant($("at").value) };
}

/** A browser takes a local time that the clocks skip or repeat, and silently picks a moment for it. */
function instant(local) {
  const [wall, minute, day] = [Date.parse(`${local}Z`), 60_000, 86_400_000];
  const offset = (time) => new Date(time).getTimezoneOffset() * minute;
  const offsets = new Set([offset(wall - day), offset(wall + day)]);
  const moments = [...offsets].filter((each) => offset(wall + each) === each).map((each) => wall + each);
  if (moments.length === 1) return new Date(moments[0]).toISOString();
  const why = moments.length ? "comes twice, because the clocks go back" : "does not exist, because the clocks go forward";
  throw new Error(`${local.replace("T", " ")} ${why} then. Give a delay in minutes, or another time.`);
}
