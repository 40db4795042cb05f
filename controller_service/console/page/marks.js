// Sheds, restarts, reloads and entries, as marks on the trends.

import { get } from "./api.js";
import { colour } from "./chart.js";
import { stamp } from "./format.js";

const KINDS = {
  entry: ["Entry", "triangle-up", "dark"],
  reload: ["Reload", "diamond-open", "dark"],
  restart: ["Start or stop", "square-open", "dark"],
  shed: ["Shed", "x", "alarm"],
};
const LONGEST = 70; // characters of a mark's label

export class Marks {
  events = [];
  incomplete = false; // the period has more than are marked

  /** Those of the window that `history` has just loaded. */
  async load({ data, period, fetched }) {
    if (fetched === "nothing") return;
    const ask = (kinds, start) => get("events", [...kinds.map((kind) => ["kind", kind]), ...period(start)]);
    if (fetched === "all") {
      // Apart, so that no number of entries can crowd out a shed.
      const answers = await Promise.all([ask(["entry"]), ask(["reload", "restart", "shed"])]);
      this.events = answers.flatMap((answer) => answer.events);
      this.incomplete = answers.some((answer) => answer.earlier);
    } else {
      const since = this.since ?? 0;
      const { events } = await ask(Object.keys(KINDS), since);
      const kept = ({ at, time }) => Date.parse(at) < since && time >= data.times[0];
      this.events = [...this.events.filter(kept), ...events];
    }
    // A cycle's events may reach the disk just after the cycle, so the next question overlaps this one.
    this.since = Date.parse(data.at.at(-2) ?? data.at.at(-1)) || undefined;
  }

  /** Their axis runs from 0 to 1, up the plot. */
  traces() {
    return Object.entries(KINDS).flatMap(([kind, [name, symbol, ink]]) => {
      const events = this.events.filter((event) => event.kind === kind && event.time !== null);
      if (!events.length) return [];
      return {
        name,
        x: events.map((event) => stamp(event.time)),
        y: events.map(() => (kind === "shed" ? 0.94 : 0)),
        yaxis: "y2",
        mode: "markers",
        marker: { symbol, size: 9, color: colour(ink) },
        cliponaxis: false,
        text: events.map(label),
        hoverinfo: "text",
      };
    });
  }

  get sheds() {
    return this.events.filter((event) => event.kind === "shed" && event.time !== null).map(({ time }) => time);
  }
}

/** Plotly reads markup in its texts. */
function label({ user, variable, message }) {
  const words = `${user}: ${variable} ${message}`;
  const short = words.length > LONGEST ? `${words.slice(0, LONGEST)}…` : words;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}
