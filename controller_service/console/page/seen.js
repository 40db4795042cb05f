// What the operator saw when making a change. It goes along as `was`, so that a stale edit is refused.

import { get } from "./api.js";
import { exact } from "./format.js";
import { state } from "./state.js";

const EARLY = 1e-6; // times are sums of floats

/** The settings as the next cycle will find them. `ramps` has the entry that is moving a setting. */
export function look() {
  const { settings, schedule, time, next_requested: mode } = state.status;
  const seen = { mode, settings: structuredClone(settings), ramps: new Map() };
  for (const entry of schedule.filter((each) => each.time < time + state.controller.sample_time + EARLY)) {
    const aims = [
      ...Object.entries(entry.setpoints).map(([name, setpoint]) => [name, { setpoint }]),
      ...Object.entries(entry.limits).map(([name, [low, high]]) => [name, { low, high }]),
    ];
    for (const [name, values] of aims) {
      if (entry.time > time) Object.assign(seen.settings[name], values);
      for (const what of Object.keys(values)) seen.ramps.set(`${what} ${name}`, entry.ramp && entry.id);
    }
  }
  return seen;
}

/** A setpoint or a limit, without the digits that a ramp or a Float tag leaves. */
export const rounded = (value) => (value === null ? null : Number(value.toPrecision(7)));
export const setting = (value, variable) => (value === null ? "none" : exact(rounded(value), variable));
export const ramping = (seen, name, what) => seen.ramps.get(`${what} ${name}`);

/** The body with its `was`, for the routes that take one. */
export function guarded(path, body, seen) {
  const now = look();
  // A ramp moves its setting in every cycle, so nobody could take over from one if it were held to a value.
  const held = (name, what) => !ramping(seen, name, what) || ramping(seen, name, what) !== ramping(now, name, what);
  const saw = (name, what) => seen.settings[name][what];
  const collect = (keys, wanted, value) => Object.fromEntries(keys.filter(wanted).map((key) => [key, value(key)]));

  if (path === "mode") return { ...body, was: { mode: seen.mode } };
  if (path === "schedule") {
    const setpoints = collect(
      Object.keys(body.setpoints),
      (name) => held(name, "setpoint"),
      (name) => saw(name, "setpoint"),
    );
    const limits = collect(
      Object.keys(body.limits),
      (name) => held(name, "low"),
      (name) => [saw(name, "low"), saw(name, "high")],
    );
    return { ...body, was: { setpoints, limits } };
  }
  if (!["limits", "switch", "mask", "weight"].includes(path)) return body;
  const { name, ...changes } = body;
  const was = collect(
    Object.keys(changes),
    (what) => held(name, what),
    (what) => saw(name, what),
  );
  return { ...body, was };
}

/** After a change or its refusal, so that the next edit does not start from the status before it. */
export async function lookAgain() {
  const status = await get("status", [], 2).catch(() => null);
  if (status?.digest !== state.status.digest) return;
  const { settings, schedule, next_requested } = status;
  Object.assign(state.status, { settings, schedule, next_requested });
}
