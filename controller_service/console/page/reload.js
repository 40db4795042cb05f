// Going over to a changed controller file: what would change, and then just that.

import { send } from "./api.js";
import { confirmChange } from "./confirm.js";
import { $, say, set, toast } from "./dom.js";

const RELOAD_SECONDS = 150; // a large controller takes long to build

export function startReload() {
  $("reload").onclick = async () => {
    say($("reload-refusal"), "");
    set($("reload"), "Checking the file…");
    try {
      ask(await send("POST", "reload", { preview: true }, RELOAD_SECONDS));
    } catch (error) {
      say($("reload-refusal"), error.message);
    }
    set($("reload"), "Reload file");
  };
}

function ask({ digest, differs, changes, notes }) {
  if (!differs) return toast("The service's file is the one in force, so there is nothing to reload.");
  const facts = changes.length ? changes : ["No value changes, only how the file is written."];
  const question = "Reload the controller file? The mode stays as it is.";
  confirmChange(question, "POST", "reload", { digest }, { facts, warnings: notes });
}
