// Logging in and out.

import { get, send, token } from "./api.js";
import { $, say, set } from "./dom.js";
import { enableButtons, state } from "./state.js";

export function startLogin() {
  const linked = new URLSearchParams(location.search).get("token");
  if (linked) {
    useToken(linked);
    history.replaceState(null, "", location.pathname); // so that it stays out of bookmarks and screenshots
  }
  $("log").onclick = () => (state.login.name ? logOut() : $("login").showModal());
  $("login-back").onclick = () => $("login").close();
  $("login").onclose = () => {
    $("login-form").reset();
    say($("login-refusal"), "");
  };
  $("login-form").onsubmit = logIn;
}

/** Asks who we are. A token that no longer holds is dropped. */
export async function identify() {
  try {
    state.login = await get("login", [], 3);
  } catch (error) {
    if (![401, 429].includes(error.status) || !token.get()) throw error;
    token.set(null);
    return identify();
  }
  const { name, role } = state.login;
  set($("who"), name ? `${name} (${role})` : "Not logged in");
  set($("log"), name ? "Log out" : "Log in");
  enableButtons();
}

const useToken = (text) => token.set(text.trim().replace(/[^ -~]/g, "?")); // a header holds only ASCII

async function logIn(event) {
  event.preventDefault();
  const [name, password] = [$("user").value.trim(), $("password").value];
  try {
    useToken(name ? (await send("POST", "login", { name, password })).token : password);
    await identify();
    if (!state.login.name) throw new Error("The token is wrong.");
    $("login").close();
  } catch (error) {
    say($("login-refusal"), error.message);
  }
}

async function logOut() {
  await send("DELETE", "login").catch(() => {}); // the tab forgets the token whether or not the service hears
  token.set(null);
  location.reload();
}
