// Every request of the page. The token is kept for this tab only.

const KEY = "plantmpc token";

export const token = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => (value ? sessionStorage.setItem(KEY, value) : sessionStorage.removeItem(KEY)),
};

/** `status` is 0 if no answer came. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** `unwanted` is a signal that calls the request off. */
export async function send(method, path, body, seconds = 20, unwanted = undefined) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  let response, text;
  try {
    const ending = new AbortController();
    const { signal } = ending;
    for (const cause of [AbortSignal.timeout(1000 * seconds), unwanted])
      cause?.addEventListener("abort", () => ending.abort());
    response = await fetch(`api/v1/${path}`, { method, headers, body: JSON.stringify(body), signal });
    text = await response.text();
  } catch {
    throw new Refusal(0, "The service does not answer.");
  }
  const isJson = text && response.headers.get("Content-Type")?.includes("json");
  const answer = isJson ? JSON.parse(text) : null;
  if (!response.ok)
    throw new Refusal(response.status, answer?.detail ?? `The answer was ${response.status}.`);
  return answer;
}

/** `query` is a list of [key, value]. */
export const get = (path, query = [], seconds = undefined) =>
  send("GET", query.length ? `${path}?${new URLSearchParams(query)}` : path, undefined, seconds);
