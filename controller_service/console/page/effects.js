// What a change would do, in words, and the button that asks for that in the confirming dialog.

import { send } from "./api.js";
import { $, element } from "./dom.js";
import { duration, quantity } from "./format.js";
import { state } from "./state.js";

const PREVIEW_SECONDS = 150; // the first of a large controller has to build its model
const button = element("button", { type: "button", hidden: true }, "Preview");
const place = element("div", { id: "effects", className: "scroll", role: "status", hidden: true });
let asking = new AbortController();

place.style.height = "9rem"; // fixed, so that a late answer moves no button from under a finger
$("yes").before(button);
$("particulars").after(place);
$("confirm").addEventListener("close", () => $("confirm").open || offerPreview(null));

/** Only a bad entry throws. A preview that cannot be made is no reason to keep an operator from acting. */
export async function askPreview(body, signal) {
  try {
    return await send("POST", "preview", body, PREVIEW_SECONDS, signal);
  } catch (error) {
    if (error.status === 422) throw error;
    return { note: `There is no preview. ${error.message}` };
  }
}

/** The paragraphs for an answer of `askPreview`. */
export function describe({ times, start, effects = [], limits = [], note }) {
  const met = limits.map(({ variable, kind, value, time }) => {
    const limit = `${kind} limit, ${quantity(value, state.variables.get(variable))}`;
    const when = `${duration(Math.abs(time - start))} ${time < start ? "before" : "after"} the change`;
    // Moving as fast as allowed is normal in a change; running out of room is not.
    return [kind === "move" ? "" : "warn", `${variable} meets its ${limit}, ${when}.`];
  });
  return [
    ...effects.map((effect) => ["", effect]),
    ...met,
    ["", times && !met.length && "No limit is met because of it."],
    ["warn", note],
    ["warn", times && state.status.mode !== "control" && "This holds only in control."],
  ]
    .filter(([, text]) => text)
    .map(([className, text]) => element("p", { className }, text));
}

/** Without a body, it takes the offer back. */
export function offerPreview(body) {
  asking.abort();
  const { signal } = (asking = new AbortController());
  [button.hidden, button.disabled, place.hidden] = [!body, false, true];
  button.onclick = async () => {
    [button.disabled, place.hidden] = [true, false];
    place.replaceChildren(element("p", { className: "quiet" }, "Computing… You need not wait for it."));
    const answer = await askPreview(body, signal).catch((error) => ({ note: error.message }));
    if (signal.aborted) return;
    place.replaceChildren(...describe(answer));
    button.disabled = false;
  };
}
