// A window on stored history that follows the present, fetching only what is new.

import { get } from "./api.js";
import { state } from "./state.js";

const MORE = 600; // points; after so many new ones, the window is fetched afresh and comes back thinned

export class History {
  fetched = "nothing"; // by the last load; or "new", or "all"

  /** `data` is as /history gives it, for these names from `start` to `end`. */
  async load(names, start, end, live) {
    const key = JSON.stringify([names, Math.round(end - start), live || end]);
    const last = this.data?.times.at(-1);
    const follows = key === this.key && last >= start && this.data.times.length < this.most;
    this.fetched = !follows ? "all" : live ? "new" : "nothing";
    if (follows && !live) return;
    const [from, to] = [this.wall(start, -1), live ? null : this.wall(end, 1)];
    /** As a query, from the window's start or from a later moment in ms. */
    this.period = (since = from) =>
      Object.entries({ start: since, ...(to && { end: to }) }).map(([key, ms]) => [key, new Date(ms).toISOString()]);
    const period = this.period(follows ? Date.parse(this.data.at.at(-1)) + 1 : from);
    const fresh = await get("history", [...names.map((name) => ["name", name]), ...period]);
    const first = follows ? this.data.times.findIndex((time) => time >= start) : 0;
    this.data = follows ? joined(this.data, fresh, first) : fresh;
    if (!follows) this.most = fresh.times.length + MORE;
    this.key = key;
  }

  /** The next load fetches the whole window. */
  forget() {
    this.key = null;
  }

  /** History is stored by the wall clock. In ms; `side` is -1 for the start of a window, and 1 for its end. */
  wall(time, side) {
    const { at, time: now, speed } = state.status;
    // A plant that does not wait has no steady rate, so only the cycles at hand can tell.
    const times = speed === null ? (this.data?.times ?? []) : [];
    const i = side < 0 ? times.findLastIndex((one) => one <= time) : times.findIndex((one) => one >= time);
    if (i >= 0) return Date.parse(this.data.at[i]) + side;
    return Date.parse(at) + (1000 * (time - now)) / (speed ?? 1);
  }

  /** The Unix time of the point nearest to a plant time, or null if none is within reach. */
  nearest(time, reach) {
    const distances = (this.data?.times ?? []).map((one) => Math.abs(one - time));
    const least = Math.min(...distances);
    // Date.parse drops the microseconds, which would give a moment just before the cycle.
    return least <= reach ? (Date.parse(this.data.at[distances.indexOf(least)]) + 1) / 1000 : null;
  }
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
