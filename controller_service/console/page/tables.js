// The tables of CVs, MVs and DVs. Rows are built once, and only their text changes.

import { $, element, set, table } from "./dom.js";
import { openFaceplate } from "./faceplate.js";
import { capital, number, quantity } from "./format.js";
import { ofKind, recordOf, state } from "./state.js";
import { trendBox } from "./trends.js";
import { openWhy } from "./why.js";

const NORMAL = ["good", "waiting", "unmeasured", "free", "limited"];
const DISTRUSTED = ["bad", "dropped", "settling"];
const CLASSES = ["pick", "", "status", "number value", "unit", "range", ...Array(5).fill("number"), "binds", "ask"];
const HEADINGS = {
  cv: ["Controlled (CV)", "Estimate", "Setpoint"],
  mv: ["Manipulated (MV)", "Next value", "Next move"],
};
const MANY = 12; // variables, from which the filters are offered
const rows = new Map();

export function startTables() {
  for (const [kind, [title, ...middle]] of Object.entries(HEADINGS)) {
    const headings = [
      "Trend",
      title,
      "Status",
      "Value",
      "",
      "",
      ...middle,
      "Low",
      "High",
      "Target",
      "Constraint",
      "",
    ];
    build(kind, headings, CLASSES, (variable) => [
      trendBox(variable.name),
      nameButton(variable),
      element("span"),
      "",
      variable.unit,
      element(
        "div",
        { className: "gauge" },
        ...["allowed", "aim", "pointer"].map((className) => element("i", { className })),
      ),
      ...Array(5).fill(""),
      element("span"),
      whyButton(variable),
    ]);
  }
  build("dv", ["Trend", "Disturbance (DV)", "Value", ""], ["pick", "", "number value", "unit"], (dv) => [
    trendBox(dv.name),
    element("span", { title: dv.description }, dv.name),
    element("span"),
    dv.unit,
  ]);
  $("inputs").hidden = !ofKind("dv").length;
  $("filters").hidden = ofKind("cv").length + ofKind("mv").length < MANY;
  $("find").oninput = $("abnormal").onchange = showTables;
}

function build(kind, headings, classes, cells) {
  const variables = ofKind(kind);
  const [head, body] = table(headings, variables.map(cells), classes);
  variables.forEach((variable, i) => rows.set(variable, body.rows[i]));
  $(`${kind}s`).append(head, body);
}

function nameButton(variable) {
  const button = element(
    "button",
    { title: variable.description, onclick: () => openFaceplate(variable) },
    variable.name,
  );
  const both = new DocumentFragment();
  both.append(button, element("span", {}, variable.description));
  return both;
}

/** Nothing for a DV, which the controller does not decide. */
export function whyButton(variable) {
  if (!variable || variable.kind === "dv") return "";
  const ariaLabel = `Why? ${variable.name}`;
  return element("button", { className: "ask", ariaLabel, onclick: () => openWhy(variable) }, "Why?");
}

export function showTables() {
  const abnormal = new Map(state.status.abnormal.map((one) => [one.variable, one]));
  const sought = $("find").value.trim().toLowerCase();
  let shown = 0;
  for (const [variable, row] of rows) {
    const record = recordOf(variable);
    if (variable.kind === "dv") {
      const good = record.status === "good";
      set(row.cells[2].firstChild, good ? number(record.value, variable) : "Bad", good ? "" : "alarm");
      continue;
    }
    const notable = showRow(variable, record, abnormal.get(variable.name), row.cells);
    const found = `${variable.name} ${variable.description}`.toLowerCase().includes(sought);
    row.hidden = !found || ($("abnormal").checked && !notable);
    shown += !row.hidden;
  }
  set($("shown"), `${shown} of ${rows.size - ofKind("dv").length} shown`);
}

/** The summary's word, so that the two never disagree. */
function showStatus(node, status, abnormal) {
  const words = new Set([abnormal?.state ?? capital(status)]);
  if (!NORMAL.includes(status) && abnormal?.state !== "Lost") words.add(capital(status));
  set(node, [...words].join(", "), abnormal?.severity ?? "");
  node.title = abnormal?.message ?? "";
}

/** Returns whether the variable is abnormal or at a limit. */
function showRow(variable, record, abnormal, cells) {
  const { status, value, low, high, target } = record;
  const text = (one) => number(one, variable);
  const isCv = variable.kind === "cv";
  const distrusted = isCv && (record.masked || DISTRUSTED.includes(status));
  const believed = distrusted ? record.estimate : (value ?? record.estimate ?? null);
  showStatus(cells[2].firstChild, status, abnormal);
  set(cells[3], text(value), `number value${distrusted ? " distrusted" : ""}`);
  showGauge(cells[5].firstChild, variable, record, believed);

  const move = isCv || record.planned === null || value === null ? null : record.planned - value;
  const signed = Number(text(move)) > 0 ? `+${text(move)}` : text(move);
  const middle = isCv ? [text(record.estimate), text(record.setpoint)] : [text(record.planned), signed];
  [...middle, text(low), text(high), text(target)].forEach((one, i) => set(cells[6 + i], one));

  const constraints = state.status.constraints.filter((one) => one.variable === variable.name);
  const words = constraints.map(({ kind, given_up }) => {
    const what = kind === "setpoint" ? "Setpoint" : `${capital(kind)} limit`;
    return given_up ? `${what} given up by ${quantity(given_up, variable)}` : `${what} binds`;
  });
  // Noise alone moves a target a little; the service raises a condition once a miss matters.
  const matters = state.status.conditions.some(
    (one) => one.variable === variable.name && one.code.endsWith("given_up"),
  );
  set(cells[11].firstChild, words.join(". "), matters ? "warn" : "");
  cells[11].title = words.join(". ");
  return Boolean(abnormal) || words.length > 0;
}

function showGauge(gauge, { span }, { low, high, setpoint, target }, value) {
  const aim = setpoint ?? target;
  const centre = setpoint ?? value ?? low ?? high ?? 0;
  const from = low ?? Math.min(centre - span / 2, (high ?? Infinity) - span);
  const to = high ?? Math.max(centre + span / 2, from + span);
  const share = (one) => Math.min(100, Math.max(0, 8 + (84 * (one - from)) / (to - from)));
  const [allowed, ...marks] = gauge.children;
  allowed.style.left = low === null ? "0" : "8%";
  allowed.style.right = high === null ? "0" : "8%";
  [aim, value].forEach((one, i) => {
    marks[i].hidden = one === null;
    marks[i].style.left = `${share(one).toFixed(1)}%`;
  });
}
