// What can be done to one CV or MV.

import { limitCautions } from "./cautions.js";
import { confirmAgain, confirmChange } from "./confirm.js";
import { $, element, say, set } from "./dom.js";
import { exact, quantity, readNumber, short } from "./format.js";
import { weightOf } from "./model.js";
import { proposeSetpoint } from "./schedule.js";
import { look, ramping, rounded, setting } from "./seen.js";
import { may, needing, recordOf } from "./state.js";
import { openWhy } from "./why.js";

const why = element("button", { type: "button" }, "Why?");
$("faceplate").querySelector("form[method=dialog]").prepend(why);

export function openFaceplate(variable) {
  const [{ name, kind }, seen] = [variable, look()];
  const { status, masked: blind } = recordOf(variable);
  const record = { status, blind, ...seen.settings[name] };
  const [low, high] = variable.engineering_limits;
  const range = `Entries from ${low} to ${exact(high, variable)}.`;
  set($("faceplate-name"), name);
  set($("faceplate-about"), variable.description ? `${variable.description}. ${range}` : range);
  say($("faceplate-refusal"), "");
  why.onclick = () => openWhy(variable);

  const refused = ({ status }) => {
    if (status === 409 && $("faceplate").open) openFaceplate(variable); // with the values that hold now
    return false;
  };
  const ask = (question, path, values, options = {}) =>
    confirmChange(question, "PUT", path, { name, ...values }, { seen, refused, facts: [now(variable)], ...options });
  const actions = kind === "cv" ? [inUse, setpoint, limits, sensor, labValue, weight] : [inUse, limits, weight];
  $("actions").replaceChildren(...actions.map((action) => action(variable, record, ask)).filter(Boolean));
  if (!$("faceplate").open) $("faceplate").showModal();
}

/** How a variable stands, as a sentence. */
function now(variable) {
  const [{ name, kind }, seen, { value, estimate }] = [variable, look(), recordOf(variable)];
  const { setpoint = null } = seen.settings[name];
  const parts = [
    value === null ? `${name} has no reading` : `${name} ${kind === "cv" ? "reads" : "is at"} ${quantity(value, variable)}`,
    kind === "cv" && estimate !== null && `its estimate is ${quantity(estimate, variable)}`,
    setpoint !== null && `its setpoint is ${setting(setpoint, variable)}`,
    ramping(seen, name, "low") && "the schedule is ramping its limits",
  ];
  return `${parts.filter(Boolean).join("; ")}.`;
}

function row(title, parts, verb, act, role = "operator") {
  const onsubmit = (event) => {
    event.preventDefault();
    say($("faceplate-refusal"), "");
    try {
      act();
    } catch (error) {
      say($("faceplate-refusal"), error.message);
    }
  };
  return element(
    "form",
    { onsubmit },
    element("b", {}, title),
    ...parts,
    needing(role, element("button", {}, verb)),
  );
}

const field = (ariaLabel, value, more = {}) =>
  element("input", { ariaLabel, value: value ?? "", inputMode: "decimal", autocomplete: "off", ...more });

function inUse({ name, kind }, record, ask) {
  const on = !record.on;
  const present = on ? "Switched out" : "Switched in";
  const question = `${name} is ${present.toLowerCase()}. Switch it ${on ? "into" : "out of"} control?`;
  const form = row("In use", [present], on ? "Switch in" : "Switch out", () =>
    ask(question, "switch", { on }, { preview: { switch: { [name]: on } } }),
  );
  if (record.on && ["bad", "dropped"].includes(record.status)) {
    const what = kind === "mv" ? "readback" : "reading";
    const onclick = () => ask(`Is the ${what} of ${name} right? Control will go on from it.`, "switch", { on: true });
    form.append(needing("operator", element("button", { type: "button", onclick }, "Switch in")));
  }
  return form;
}

function setpoint(variable, record) {
  if (record.setpoint === null) return null;
  return row("Setpoint", [setting(record.setpoint, variable)], "Schedule a change", () => {
    $("faceplate").close();
    proposeSetpoint(variable.name);
  });
}

function limits(variable, record, ask) {
  const inputs = {
    low: field("Low limit", rounded(record.low), { placeholder: "none" }),
    high: field("High limit", rounded(record.high), { placeholder: "none" }),
  };
  return row("Limits", [inputs.low, "to", inputs.high, variable.unit], "Set limits", () => {
    const [sides, words] = [{}, []];
    for (const [side, input] of Object.entries(inputs)) {
      const value = readNumber(input, `The ${side} limit`);
      if (value === rounded(record[side])) continue; // an untouched side must not undo someone else's change
      sides[side] = value;
      words.push(`the ${side} limit from ${setting(record[side], variable)} to ${setting(value, variable)}`);
    }
    if (!words.length) throw new Error("These are the limits already.");
    const to = { ...record, ...sides };
    ask(`${variable.name}: change ${words.join(", and ")}?`, "limits", sides, {
      cautions: () => limitCautions(variable, record, to),
      preview: { limits: { [variable.name]: [to.low, to.high] } },
    });
  });
}

function sensor({ name }, record, ask) {
  const masked = !record.masked;
  const present = !masked ? "Masked by request" : record.blind ? "Masked by a flag" : "In use";
  const change = masked ? "Mask it? Control carries on with the estimate." : "Use it again?";
  return row("Sensor", [present], masked ? "Mask" : "Unmask", () =>
    ask(`The sensor of ${name} is ${present.toLowerCase()}. ${change}`, "mask", { masked }),
  );
}

function labValue(variable) {
  const [{ name }, input] = [variable, field("Lab value", "", { required: true })];
  return row("Lab value", [input, variable.unit], "Enter", () => {
    const [value, facts] = [readNumber(input, "The lab value"), [now(variable)]];
    const question = `Correct the estimate of ${name} with ${exact(value, variable)}?`;
    const refused = ({ message }) => {
      const [why, cure] = message.split("; check it");
      if (!cure?.endsWith("confirm")) return false;
      const warnings = [`${why}. The estimate will go straight to it.`];
      confirmAgain(question, "POST", "samples", { name, value, confirm: true }, { facts, warnings });
      return true;
    };
    confirmChange(question, "POST", "samples", { name, value }, { facts, refused });
  });
}

function weight(variable, _, ask) {
  if (!may("engineer")) return null;
  const [{ name, kind }, present] = [variable, weightOf(variable)];
  const title = kind === "cv" ? "Error weight" : "Move weight";
  const input = field(title, present === null ? "" : short(present), { required: true });
  const act = () => {
    const [from, weight] = [present === null ? "its default" : short(present), readNumber(input, title)];
    ask(`Change the ${title.toLowerCase()} of ${name} from ${from} to ${weight}?`, "weight", { weight });
  };
  return row(title, [input], "Set weight", act, "engineer");
}
