// What the whole page knows.

export const state = {
  controller: null, // from /controller
  variables: new Map(), // by name: its description, with its kind and name
  status: null, // the latest cycle
  shift: null, // from /shift, unless it cannot be read
  tuning: null, // from /tuning, once the preview process has answered
  login: { name: null, role: null },
  preview: null,
  stale: true,
};

const ROLES = [null, "viewer", "operator", "engineer"];

export const may = (role) => ROLES.indexOf(state.login.role) >= ROLES.indexOf(role);
export const ofKind = (kind) => [...state.variables.values()].filter((variable) => variable.kind === kind);
export const recordOf = ({ kind, name }) => state.status[`${kind}s`][name];

/** Every button that changes something names the role it needs. None works on old data. */
export function enableButtons() {
  for (const button of document.querySelectorAll("[data-needs]")) {
    const { needs } = button.dataset;
    button.disabled = state.stale || !may(needs);
    button.title = may(needs) ? "" : `Log in as an ${needs}`;
  }
}

export function needing(role, button) {
  button.dataset.needs = role;
  button.disabled = state.stale || !may(role);
  return button;
}
