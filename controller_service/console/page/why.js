// Why a variable is where it is. The service works out the sentences.

import { get } from "./api.js";
import { element, say, set } from "./dom.js";
import { clock } from "./format.js";

const title = element("h2", { id: "why-title" });
const when = element("p", { className: "quiet" });
const text = element("div", { id: "why-text", ariaLive: "polite" });
const refusal = element("p", { className: "alarm", role: "alert", hidden: true });
const again = element("button", { type: "button" }, "Ask again");
const buttons = element("form", { method: "dialog", className: "buttons" }, again, element("button", {}, "Close"));
const dialog = element("dialog", { id: "why" }, title, when, text, refusal, buttons);
dialog.setAttribute("aria-labelledby", title.id);
document.body.append(dialog);
let latest = null; // a slow answer must not appear under a later question

/** `at` is a past moment in Unix seconds; without it, the latest cycle. */
export async function openWhy(variable, at) {
  const [{ name }, question] = [variable, {}];
  latest = question;
  set(title, at ? `Why was ${name} there?` : `Why is ${name} there?`);
  set(when, "Working it out…");
  text.replaceChildren();
  say(refusal, "");
  again.hidden = Boolean(at);
  again.onclick = () => openWhy(variable);
  if (!dialog.open) dialog.showModal();
  try {
    const query = at ? { name, at: new Date(1000 * at).toISOString() } : { name };
    const answer = await get("why", Object.entries(query), 150);
    if (latest !== question) return;
    set(when, `As of the cycle at ${clock(answer.time)}.`);
    text.append(...answer.text.map((sentence) => element("p", {}, sentence)));
  } catch (error) {
    if (latest !== question) return;
    set(when, "");
    say(refusal, error.message);
  }
}
