// Dragging across a chart, and clicking on it, by mouse, pen or finger.

import { MARGIN } from "./chart.js";
import { element } from "./dom.js";

const SLACK = 6; // pixels that a click may move

/** Both are told where, from 0 at the left of the plot to 1 at its right. */
export function watchPointer(frame, onClick, onDrag) {
  const band = element("i", { className: "selection", hidden: true });
  frame.append(band);
  let from = null;
  const width = () => frame.clientWidth - MARGIN.l - MARGIN.r;
  const offset = (event) => event.clientX - frame.getBoundingClientRect().left - MARGIN.l;
  const ends = (event) => {
    const to = Math.min(Math.max(offset(event), 0), width());
    return [Math.min(from, to), Math.max(from, to)];
  };
  const finish = () => ([from, band.hidden] = [null, true]);

  frame.onpointerdown = (event) => {
    if (event.button !== 0 || offset(event) < 0 || offset(event) > width()) return;
    from = offset(event);
    frame.setPointerCapture(event.pointerId);
  };
  frame.onpointermove = (event) => {
    if (from === null) return;
    const [left, right] = ends(event);
    band.hidden = right - left <= SLACK;
    Object.assign(band.style, { left: `${MARGIN.l + left}px`, width: `${right - left}px` });
  };
  frame.onpointerup = (event) => {
    if (from === null) return;
    const [left, right] = ends(event);
    finish();
    if (right - left > SLACK) onDrag(left / width(), right / width());
    else onClick(left / width());
  };
  frame.onpointercancel = finish;
}
