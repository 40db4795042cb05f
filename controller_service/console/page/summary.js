// What is abnormal, at the top of every view: a verdict, a count of each state, and the worst by name.

import { $, element, fill, set } from "./dom.js";
import { quantity } from "./format.js";
import { recordOf, state } from "./state.js";
import { whyButton } from "./tables.js";

const MOST = 12; // named at the top, if there is room
const [worst, listed] = [new Map(), new Map()]; // by variable: its item at the top, and in the list at the side
let fitted = "";

export function showSummary() {
  const { abnormal } = state.status;
  set($("verdict"), ...verdict());
  const counts = new Map();
  for (const one of abnormal) counts.set(one.state, (counts.get(one.state) ?? 0) + 1);
  const words = [...counts].map(([word, count]) => `${word}: ${count}`).join("  ·  ");
  set($("counts"), words || `None of the ${state.variables.size} variables is abnormal.`);
  showItems($("worst"), worst, abnormal.slice(0, MOST), brief);
  showItems($("conditions"), listed, abnormal, (one) => one.message);
  set($("count"), `(${abnormal.length || "none"})`);
  fit(abnormal.length);
}

/** Normal only if everything is known, and nothing is amiss. */
function verdict() {
  const { status, shift } = state;
  if (state.stale) return ["Unknown", "alarm"];
  if (status.abnormal.length) return [`${status.abnormal.length} abnormal`, status.abnormal[0].severity];
  if (shift?.incidents.length) return ["Not acknowledged", "alarm"];
  if (status.reason) return ["Not in control", "warn"];
  return shift ? ["All is normal", ""] : ["History unread", "warn"];
}

function brief({ variable: name, state: word, message }) {
  const variable = state.variables.get(name);
  if (!variable) return message.split(" (")[0];
  const { value, estimate = null, status } = recordOf(variable);
  const read = value !== null && (estimate === null || ["good", "waiting"].includes(status));
  const figure = read ? quantity(value, variable) : estimate !== null && `estimate ${quantity(estimate, variable)}`;
  return `${name}: ${word}${figure ? `, ${figure}` : ""}`;
}

/** An item keeps its node while its figures change, so that its button stays under the finger. */
function showItems(list, nodes, items, words) {
  const before = new Map(nodes);
  nodes.clear();
  for (const item of items) {
    const [key, variable] = [item.variable || item.message, state.variables.get(item.variable)];
    const node = before.get(key) ?? element("li", {}, element("span"), whyButton(variable));
    set(node.firstChild, words(item));
    if (node.className !== item.severity) node.className = item.severity;
    if (node.title !== item.message) node.title = item.message;
    nodes.set(key, node);
  }
  fill(list, [...nodes.keys()], () => nodes.values());
}

/** As many as fit whole on one line. The worst is always shown. */
function fit(count) {
  const key = `${count} ${innerWidth} ${$("verdict").textContent} ${$("worst").textContent}`;
  if (key === fitted) return; // measuring lays the whole page out
  fitted = key;
  const items = [...$("worst").children];
  const show = (shown) => {
    items.forEach((item, i) => (item.hidden = i >= shown));
    set($("more"), `${count - shown} more`);
    $("more").hidden = count === shown;
  };
  let shown = items.length;
  show(shown);
  while (shown > 1 && items[shown - 1].offsetTop > items[0].offsetTop) show(--shown);
}
