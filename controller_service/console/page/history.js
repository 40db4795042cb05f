// A window on stored history that follows the present, fetching only what is new.

import { get } from "./api.js";
import { state } from "./state.js";

const MOST = 1200; // points; beyond it, the window is fetched afresh and comes back thinned

export class History {
  /** `data` is as /history gives it, for these names from `start` to `end`. */
  async load(names, start, end, live) {
    const key = JSON.stringify([names, Math.round(end - start), live || end]);
    const last = this.data?.times.at(-1);
    const follows = key === this.key && last >= start && this.data.times.length < MOST;
    if (follows && !live) return;
    const from = follows ? Date.parse(this.data.at.at(-1)) + 1 : wall(start);
    const period = [["start", from], ...(live ? [] : [["end", wall(end)]])].map(([key, ms]) => [
      key,
      new Date(ms).toISOString(),
    ]);
    const fresh = await get("history", [...names.map((name) => ["name", name]), ...period]);
    const first = follows ? this.data.times.findIndex((time) => time >= start) : 0;
    this.data = follows ? joined(this.data, fresh, first) : fresh;
    this.key = key;
  }
}

/** History is stored by the wall clock. */
function wall(time) {
  const { at, time: now, speed } = state.status;
  return Date.parse(at) + (1000 * (time - now)) / (speed ?? 1);
}

function joined(old, fresh, first) {
  if (Array.isArray(old)) return [...old.slice(first), ...fresh];
  return Object.fromEntries(Object.entries(old).map(([key, part]) => [key, joined(part, fresh[key], first)]));
}

/** The [from, to] of each run of points for which `test(index)` holds. */
export function periods(times, test) {
  const found = [];
  times.forEach((time, i) => {
    if (!test(i)) return;
    const until = times[i + 1] ?? time;
    if (found.at(-1)?.[1] === time) found.at(-1)[1] = until;
    else found.push([time, until]);
  });
  return found;
}
