// Numbers, durations and times, as people read and type them.

import { state } from "./state.js";

/** With as many decimals as the variable's span deserves. */
export function number(value, { span }) {
  if (value === null || value === undefined) return "–";
  const decimals = Math.max(0, Math.ceil(-Math.log10(span / 300)));
  if (decimals > 7 || Math.abs(value) >= 1e8) return value.toExponential(3);
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const quantity = (value, variable) => `${number(value, variable)} ${variable.unit}`.trim();
export const exact = (value, variable) => `${value} ${variable.unit}`.trim();
export const between = ([low, high], variable) =>
  `limits ${low ?? "none"} to ${high === null ? "none" : exact(high, variable)}`;
export const short = (value) => String(Number(value.toPrecision(3)));
export const capital = (word) => word.charAt(0).toUpperCase() + word.slice(1);

/** Null for an empty field. A decimal comma is taken, unless it could separate thousands. */
export function readNumber(input, label) {
  const typed = input.value.trim().replace("−", "-");
  if (!typed) return null;
  const value = Number(typed.replace(",", "."));
  const plain = /^[+-]?[\d.,]+(e[+-]?\d+)?$/i.test(typed) && !/^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed);
  if (plain && Number.isFinite(value)) return value;
  throw new Error(`${label}: "${typed}" is not a clear number; write it like 1500 or 12.5.`);
}

export function duration(seconds) {
  const [size, unit] =
    seconds >= 172800 ? [86400, "d"] : seconds >= 7200 ? [3600, "h"] : seconds >= 60 ? [60, "min"] : [1, "s"];
  return `${Number((seconds / size).toFixed(1))} ${unit}`;
}

export const spedUp = () => state.status.speed !== 1;

/** A plant time as ISO text with no zone. In real time it is local; a sped-up run counts from midnight. */
export function stamp(time) {
  if (spedUp()) return new Date(Date.UTC(2001, 0, 1) + 1000 * time).toISOString().slice(0, -1);
  return local(Date.parse(state.status.at) + 1000 * (time - state.status.time));
}

const local = (ms) =>
  new Date(ms - 60000 * new Date(ms).getTimezoneOffset()).toISOString().slice(0, -1);

export const dateAndTime = (at) => local(Date.parse(at)).slice(0, 19).replace("T", " ");

/** The time of day, with the day if it is not today. */
export function clock(time, seconds = state.controller.sample_time < 20) {
  const text = stamp(time);
  const day = spedUp() ? `day ${Math.floor(time / 86400) + 1}` : text.slice(0, 10);
  const today = text.slice(0, 10) === stamp(state.status.time).slice(0, 10);
  return `${today ? "" : `${day} `}${text.slice(11, seconds ? 19 : 16)}`;
}
