// Building the page. Text only ever goes in as text, so nothing that a user wrote can become markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Touches the node only if it differs, which keeps large tables quick and screen readers quiet. */
export function set(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  if (node.className !== className) node.className = className;
}

/** Shows a message, or hides its place when there is none. */
export function say(node, text) {
  set(node, text ?? "");
  node.hidden = !text;
}

const filled = new WeakMap();

/** Rebuilds a node's children only when `data` has changed, so that focus and selections stay. */
export function fill(node, data, build) {
  const key = JSON.stringify(data);
  if (filled.get(node) !== key) node.replaceChildren(...build(data));
  filled.set(node, key);
}

/** The head and the body of a table. `classes` has one class name per column. */
export function table(headings, rows, classes = []) {
  const row = (tag, cells) =>
    element("tr", {}, ...cells.map((cell, i) => element(tag, { className: classes[i] ?? "" }, cell)));
  return [
    element("thead", {}, row("th", headings)),
    element("tbody", {}, ...rows.map((cells) => row("td", cells))),
  ];
}

let fading;

export function toast(text) {
  say($("toast"), text);
  clearTimeout(fading);
  fading = setTimeout(() => say($("toast"), ""), 5000);
}
