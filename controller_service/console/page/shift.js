// Sheds and unplanned restarts that nobody has acknowledged, and the time in control.

import { get, send } from "./api.js";
import { $, element, fill, set, toast } from "./dom.js";
import { dateAndTime, duration } from "./format.js";
import { needing, state } from "./state.js";

const TITLES = { shed: "Shed", restart: "Unplanned restart" };
let asking = false;

/** If the history cannot be read, the incidents last heard of stay on show. */
export async function showShift() {
  if (asking) return;
  asking = true;
  state.shift = await get("shift").catch(() => null);
  asking = false;
  if (!state.shift) return set($("uptime"), "Time in control unknown");

  const { incidents, in_control, period, length } = state.shift;
  const share = Math.floor((1000 * in_control) / period + 1e-6) / 10; // 100 only if it never left control
  const of = period < length ? `the history's ${duration(period)}` : `the last ${duration(length)}`;
  set($("uptime"), period ? `In control ${share} % of ${of}` : "");
  fill($("incidents"), incidents, () => incidents.map((incident, i) => banner(incident, i === 0)));
}

function banner({ at, kind, message }, newest) {
  const words = element("span", {}, `${TITLES[kind]} at ${dateAndTime(at)}. ${message}`);
  const onclick = () =>
    send("POST", "acknowledge", { at }).then(showShift, (error) => toast(error.message));
  const button = newest ? needing("operator", element("button", { onclick }, "Acknowledge")) : "";
  return element("p", { className: "banner alarm" }, words, button);
}
