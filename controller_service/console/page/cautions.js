// Why a change deserves a second question. Each function gives sentences, and none for an ordinary change.

import { quantity } from "./format.js";
import { setting } from "./seen.js";
import { recordOf, state } from "./state.js";

const LARGE = 0.25; // of a span
const TOUCHING = 0.002; // likewise
const OUTWARDS = { low: -1, high: 1 };

/** What a variable is taken to be now, or null. */
export function presentValue(variable) {
  const { estimate, used, value } = recordOf(variable);
  return estimate ?? used ?? value;
}

const beyond = (value, side, limit) => value !== null && limit !== null && OUTWARDS[side] * (value - limit) > 0;

/** For a setpoint, or an expected DV. */
export function stepCautions(variable, from, to) {
  const { name, span } = variable;
  if (Math.abs(to - from) <= LARGE * span) return [];
  const share = Math.round((100 * Math.abs(to - from)) / span);
  const step = `from ${setting(from, variable)} to ${setting(to, variable)}`;
  return [`This is a large step: ${name} goes ${step}, which is ${share} % of its span.`];
}

/** `from` and `to` hold low and high, and for a CV the setpoint. */
export function limitCautions(variable, from, to) {
  const [{ name }, value, cautions] = [variable, presentValue(variable), []];
  for (const side of ["low", "high"]) {
    const [past, back] = side === "high" ? ["above", "down"] : ["below", "up"];
    const limit = `${side} limit, ${setting(to[side], variable)}`;
    const changed = to[side] !== from[side];
    const eased = changed && (to[side] === null || beyond(to[side], side, from[side]));
    if (eased && binds(variable, side, from[side]))
      cautions.push(`${name} is held by its ${side} limit. Easing that lets the plant move.`);
    else if (changed && beyond(value, side, to[side]))
      cautions.push(`${name} is at ${quantity(value, variable)}, ${past} the new ${limit}. Control will push it ${back}.`);
    if ((changed || to.setpoint !== from.setpoint) && beyond(to.setpoint ?? null, side, to[side]))
      cautions.push(`The setpoint of ${name}, ${setting(to.setpoint, variable)}, lies ${past} its ${limit}.`);
  }
  return cautions;
}

/** At the target, or on the way there. */
function binds(variable, side, limit) {
  const near = limit - OUTWARDS[side] * TOUCHING * variable.span;
  const atTarget = state.status.constraints.some((each) => each.variable === variable.name && each.kind === side);
  return atTarget || beyond(presentValue(variable), side, near);
}
