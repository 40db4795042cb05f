// Starts the page, and keeps it up to date.

import { get, send } from "./api.js";
import { $, element, toast } from "./dom.js";
import { showEvents, startEvents } from "./events.js";
import { showHeader, startHeader } from "./header.js";
import { identify, startLogin } from "./login.js";
import { showModel, startModel } from "./model.js";
import { startReload } from "./reload.js";
import { refreshPreview, showSchedule, startSchedule } from "./schedule.js";
import { showShift } from "./shift.js";
import { may, needing, state } from "./state.js";
import { showSummary } from "./summary.js";
import { showTables, startTables } from "./tables.js";
import { showTrends, startTrends } from "./trends.js";

const PAUSE = 700; // ms between questions
const PATIENCE = 3; // seconds without an answer, after which the numbers are called old
let heard = 0; // when the last status came
let failure = "";
let known = false; // whether the service has said who we are
let askingForTuning = false;

function start(controller) {
  state.controller = controller;
  for (const kind of ["cv", "mv", "dv"]) {
    for (const [name, about] of Object.entries(controller[`${kind}s`]))
      state.variables.set(name, { ...about, name, kind });
  }
  const parts = [startHeader, startTables, startTrends, startSchedule, startModel, startReload, startEvents];
  for (const part of parts) part();
  $("more").onclick = () => {
    [$("abnormal").checked, $("find").value, $("filters").hidden] = [true, "", false];
    showView("variables");
    scrollTo(0, 0);
  };
  $("demo").hidden = !controller.upsets.length;
  $("upsets").append(...controller.upsets.map(upsetButton));
  for (const button of document.querySelectorAll("nav button"))
    button.onclick = () => showView(button.dataset.view);
  document.body.classList.remove("empty");
  showView("overview");
}

function upsetButton(name) {
  const onclick = () =>
    send("POST", "upsets", { name })
      .then(({ detail }) => detail, String)
      .then(toast);
  return needing("operator", element("button", { onclick }, name));
}

function showView(view) {
  document.body.dataset.view = view;
  for (const button of document.querySelectorAll("nav button"))
    button.ariaPressed = button.dataset.view === view;
  for (const panel of document.querySelectorAll("[data-views]"))
    panel.hidden = !panel.dataset.views.includes(view);
  showCycle();
  showEvents();
}

function showCycle() {
  for (const part of [showTables, showTrends, showModel, loadTuning]) part();
}

/** It comes from the preview process, which takes a moment to start. The page works without it. */
async function loadTuning() {
  if (state.tuning || askingForTuning) return;
  askingForTuning = true;
  state.tuning = await get("tuning", [], 150).catch(() => null);
  if (state.tuning) showCycle();
  else setTimeout(() => (askingForTuning = false), 30000);
}

async function update() {
  if (!known) await identify();
  known = true;
  if (!state.login.may_read) throw new Error("Log in to see the plant.");
  const [before, status] = [state.status, await get("status", [], PATIENCE)];
  // Limits, grades and descriptions may all have changed.
  if (before && (before.started !== status.started || before.digest !== status.digest))
    return location.reload();
  const controller = state.controller ?? (await get("controller"));
  if (!before) await Promise.race([showShift(), new Promise((resolve) => setTimeout(resolve, PAUSE))]);
  else showShift();
  [state.status, heard] = [status, performance.now()];
  if (!before) start(controller);
  else if (before.number !== status.number) showCycle();
  else if (JSON.stringify(before.settings) !== JSON.stringify(status.settings)) showModel();
  showEvents();
  showSchedule();
  refreshPreview();
}

function judge() {
  const { status } = state;
  const silence = (performance.now() - heard) / 1000;
  let trouble = failure;
  if (status && silence > PATIENCE + 1) trouble ||= "The service does not answer.";
  if (status && !status.healthy) trouble ||= "The controller's cycle has stopped.";
  showHeader(trouble, status && status.age + silence);
  if (status) showSummary();
  const tab = document.querySelector("nav [data-view=model]");
  tab.hidden = !may("engineer");
  if (tab.hidden && document.body.dataset.view === "model") showView("overview");
}

startLogin();
setInterval(judge, 500);
document.addEventListener("visibilitychange", judge);
for (let asked = false; ; await new Promise((resolve) => setTimeout(resolve, PAUSE))) {
  try {
    await update();
    failure = "";
  } catch (error) {
    failure = error.message;
    if (error.status === 401) [known, failure] = [false, "The login has ended."];
    if (known && !state.login.may_read && !asked) $("login").showModal();
    asked ||= $("login").open;
  }
  judge();
}
