// The mode, the link, and whether any of it can be believed.

import { confirmChange } from "./confirm.js";
import { $, say, set } from "./dom.js";
import { capital, clock, duration, spedUp } from "./format.js";
import { enableButtons, state } from "./state.js";

const QUESTIONS = {
  off: "Switch off? The controller writes no more moves, and the DCS takes the loops.",
  advise: "Switch to advise? The controller shows its moves, but writes none.",
  control: "Take control? The controller starts to move the MVs.",
};

export function startHeader() {
  set($("name"), state.controller.name);
  for (const button of $("modes").querySelectorAll("button")) {
    const { mode } = button.dataset;
    button.onclick = () => confirmChange(QUESTIONS[mode], "PUT", "mode", { mode });
  }
}

/** `trouble` says why the numbers are not live, or is empty. `age` is in seconds. */
export function showHeader(trouble, age) {
  const { status } = state;
  state.stale = Boolean(trouble);
  document.body.classList.toggle("stale", state.stale);
  say($("stale"), trouble && (status ? `NOT LIVE. ${trouble} The numbers below are old.` : trouble));
  enableButtons();
  if (!status) return;

  const mode = state.stale ? "Unknown" : capital(status.mode);
  document.title = `${state.controller.name}: ${mode}`;
  set($("mode"), mode, state.stale ? "alarm" : status.reason ? "warn" : "");
  const said = state.shift?.incidents.some((incident) => incident.message === status.reason);
  say($("reason"), state.stale || said ? "" : status.reason);
  for (const button of $("modes").querySelectorAll("button")) {
    button.ariaPressed = button.dataset.mode === status.next_requested;
  }
  if (state.stale) set($("link"), "Unknown", "");
  else set($("link"), status.connected ? "Connected" : "Lost", status.connected ? "" : "alarm");
  set($("server"), status.connected ? status.server.replace("opc.tcp://", "") : "None");
  const overdue = age > 2 + (1.5 * state.controller.sample_time) / (status.speed ?? Infinity);
  if (!status.connected) set($("age"), "No data", "alarm");
  else set($("age"), duration(Math.floor(age)), state.stale ? "alarm" : overdue ? "warn" : "");
  set($("clock-label"), spedUp() ? "Plant time" : "Last cycle");
  set($("clock"), clock(status.time, true));
  say($("speed"), spedUp() ? `Sped up${status.speed ? ` × ${status.speed}` : ""}: not real time` : "");
}
