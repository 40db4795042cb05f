// Every change is asked about first, and acknowledged only when the service has stored it.

import { send } from "./api.js";
import { $, element, say, set, toast } from "./dom.js";
import { offerPreview } from "./effects.js";
import { capital } from "./format.js";
import { guarded, look, lookAgain } from "./seen.js";
import { state } from "./state.js";

export async function change(method, path, body, seen) {
  try {
    await send(method, path, guarded(path, body, seen));
  } catch (error) {
    if (error.status === 409) await lookAgain();
    const advice =
      " The change may or may not have been stored: look at the audit trail before repeating it.";
    throw error.status ? error : new Error(error.message + advice);
  }
  await lookAgain();
  toast("Stored. It holds from the next cycle.");
}

/**
 * Options: `seen`, from `look`, if that was earlier than now; `facts` and `warnings` to list; `cautions`, a function
 * that gives the reasons to ask again; `preview`, a body for that route; `done`; and `refused`, which may take a
 * refusal over, and then returns true.
 */
export function confirmChange(question, method, path, body, options = {}) {
  options = { seen: look(), facts: path === "mode" ? [modeNow()] : [], cautions: () => [], ...options };
  ask(question, "Confirm", options, () => {
    const warnings = options.cautions();
    if (warnings.length) confirmAgain(question, method, path, body, { ...options, warnings });
    else attempt(method, path, body, options);
  });
  offerPreview(options.preview);
}

/** The second question, with the `warnings` that call for it. */
export function confirmAgain(question, method, path, body, options) {
  ask(`Are you sure? ${question}`, "Confirm anyway", options, () => attempt(method, path, body, options));
}

function modeNow() {
  const { mode, next_requested: requested } = state.status;
  return `The mode is now ${capital(mode)}${requested === mode ? "" : `, and ${capital(requested)} is requested`}.`;
}

function ask(question, verb, { facts = [], warnings = [] }, agreed) {
  set($("question"), question);
  $("particulars").replaceChildren(
    ...warnings.map((text) => element("li", { className: "warn" }, text)),
    ...facts.map((text) => element("li", {}, text)),
  );
  say($("confirm-refusal"), "");
  set($("yes"), verb);
  $("yes").hidden = $("yes").disabled = false;
  $("yes").onclick = ({ detail: clicks }) => clicks > 1 || agreed(); // a double click answers one question
  show();
}

/** With the focus on Back, so that a key that is held down confirms nothing. */
function show() {
  if (!$("confirm").open) $("confirm").showModal();
  $("confirm").querySelector("button").focus();
}

async function attempt(method, path, body, { seen, done, refused }) {
  const mine = $("yes").onclick;
  $("yes").disabled = true;
  const error = await change(method, path, body, seen).catch((error) => error);
  if (!error) done?.();
  if ($("yes").onclick !== mine) {
    if (error) toast(error.message); // another question has been opened meanwhile
  } else if (!error) {
    $("confirm").close();
    $("faceplate").close();
  } else if (!refused?.(error)) {
    say($("confirm-refusal"), error.message);
    $("yes").hidden = true;
    offerPreview(null);
    show();
  }
}
