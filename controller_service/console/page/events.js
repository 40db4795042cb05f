// The list of events, newest first.

import { get } from "./api.js";
import { $, element, fill, set, table } from "./dom.js";
import { capital, dateAndTime } from "./format.js";
import { state } from "./state.js";

const PAUSE = 2000; // ms between refreshes
let [next, asked] = [0, 0];
let [end, earlier] = [null, null]; // of the events on show, null for now; and of those before them

export function startEvents() {
  const from = (to) => () => {
    [end, next] = [to(), 0];
    showEvents();
  };
  $("event-filters").oninput = $("events-newest").onclick = from(() => null);
  $("events-earlier").onclick = from(() => earlier);
}

export async function showEvents() {
  if ($("events").hidden || performance.now() < next) return;
  next = Infinity;
  const mine = ++asked;
  const answer = await ask().catch((error) => ({ events: [], earlier: null, failure: error.message }));
  if (mine !== asked) return; // the filter has changed since
  const { events, failure } = answer;
  earlier = answer.earlier;
  fill($("trail"), events, () => table(["Time", "Kind", "Who", "Variable", "What"], events.map(row)));
  const count = `${events.length} ${end ? `up to ${dateAndTime(end)}` : "shown"}`;
  set($("events-note"), failure ?? `${count}${earlier ? "; there are earlier ones" : ""}`, failure ? "alarm" : "quiet");
  [$("events-earlier").disabled, $("events-newest").disabled] = [!earlier, !end];
  next = performance.now() + PAUSE;
}

async function ask() {
  const query = [...$("event-filters").querySelectorAll("[name=kind]:checked")].map((box) => ["kind", box.value]);
  if (!query.length) return { events: [], earlier: null };
  const hours = Number($("event-period").value);
  if (hours) query.push(["start", new Date(Date.parse(state.status.at) - 3600e3 * hours).toISOString()]);
  if (end) query.push(["end", end]);
  return get("events", [...query, ["text", $("event-text").value.trim()]]);
}

function row({ at, kind, severity, user, variable, message }) {
  return [dateAndTime(at), element("span", { className: severity ?? "" }, capital(kind)), user, variable, message];
}
