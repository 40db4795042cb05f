// One captioned plot. Plotly reads markup in its texts, so users' words stay in the caption, outside it.

import { element } from "./dom.js";
import { spedUp, stamp } from "./format.js";

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`).trim();

export const MARGIN = { l: 52, r: 6, t: 3, b: 20 };

const LINES = {
  Measured: { color: colour("edge"), width: 1 },
  Estimate: { color: colour("ink"), width: 1.8 },
  Value: { color: colour("ink"), width: 1.8 },
  Plan: { color: colour("ink"), width: 1.8, dash: "2px,3px" },
  Setpoint: { color: colour("ink"), width: 1, dash: "7px,4px" },
  Limit: { color: colour("rule"), width: 4 },
  Preview: { color: colour("preview"), width: 2.6 },
  "New setpoint": { color: colour("preview"), width: 1, dash: "7px,4px" },
  "New limit": { color: colour("preview"), width: 2, dash: "2px,3px" },
};

/** `shape` is "linear", "hv" (a value holds from its time) or "vh" (it held until its time). */
export const line = (name, x, y, shape = "linear") => ({
  name,
  x,
  y,
  mode: "lines",
  line: { ...LINES[name], shape },
});

export function timeAxis(from, to) {
  const seconds = to - from < 600 ? ":%S" : "";
  const day = to - from < 86400 ? "" : spedUp() ? "day %-j " : "%-d %b ";
  return {
    type: "date",
    range: [stamp(from), stamp(to)],
    nticks: day ? 5 : 0, // 0 leaves it to Plotly, which crowds long labels
    tickformat: `${day}%H:%M${seconds}`,
    hoverformat: `${day}%H:%M:%S`,
  };
}

export class Chart {
  constructor(title, about) {
    this.readout = element("output");
    this.plot = element("div");
    const caption = element(
      "figcaption",
      {},
      element("b", {}, title),
      element("span", {}, about),
      this.readout,
    );
    this.frame = element("div", { className: "frame" }, this.plot);
    this.figure = element("figure", {}, caption, this.frame);
    this.resizing = new ResizeObserver(() => this.last && this.draw(...this.last));
    this.resizing.observe(this.frame);
  }

  draw(traces, { xaxis, yaxis, ...more }) {
    this.last = [traces, { xaxis, yaxis, ...more }];
    const { clientWidth: width, clientHeight: height } = this.plot;
    if (width < 10 || height < 10) return;
    const axis = {
      fixedrange: true,
      zeroline: false,
      gridcolor: "#0000000f",
      linecolor: colour("rule"),
      mirror: true,
    };
    const layout = {
      width,
      height,
      margin: { ...MARGIN },
      font: { family: style.fontFamily, size: 11, color: colour("quiet") },
      paper_bgcolor: colour("panel"),
      plot_bgcolor: colour("field"),
      showlegend: false,
      dragmode: false,
      hovermode: "x unified",
      xaxis: { ...axis, tickangle: 0, ...xaxis },
      yaxis: { ...axis, hoverformat: ".5~g", exponentformat: "e", ...yaxis },
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      ...more,
    };
    this.drawing = Plotly.react(this.plot, traces, layout, { displayModeBar: false });
  }

  async remove() {
    this.resizing.disconnect();
    await this.drawing; // Plotly throws if a plot is purged while it is being drawn
    Plotly.purge(this.plot);
    this.figure.remove();
  }
}
