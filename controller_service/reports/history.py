"""The report on a shift or a week: how much the controller was in use, and what it did for the plant."""

import math
import time
from collections import Counter
from datetime import datetime
from typing import Any

import numpy as np

from controller_service.reports import trends
from controller_service.reports.page import Page, Sheet, cell, length
from controller_service.reports.performance import GAP, Performance, sentence
from controller_service.reports.trends import Line, Panel, solid
from controller_service.store import Change, Reader
from controller_service.store.trends import trend

MAX_ROWS = 500  # of sheds, and of actions
FEW = 30  # readings; a standard deviation from fewer says little
_NOT_PEOPLE = ("plantmpc", "schedule")
_ACTIONS = {
    "request": "Asked for a mode",
    "schedule": "Scheduled a change",
    "cancel": "Cancelled a change",
    "setpoint": "Changed the setpoint",
    "low": "Changed the low limit",
    "high": "Changed the high limit",
    "on": "Switched in or out",
    "masked": "Masked or unmasked",
    "weight": "Changed the weight",
    "sample": "Entered a lab value",
    "reload": "Reloaded the file",
}


class HistoryReport:
    """`start` and `end` are Unix times. An open one is that of the history; no period reaches into the future."""

    def __init__(self, reader: Reader, start: float = -math.inf, end: float = math.inf) -> None:
        self._reader, self._asked = reader, (start, end)
        self.totals = totals = Performance(reader, start, end)
        self.start = totals.first if math.isinf(start) else start
        # "The last 8 hours" end now, also if the service stopped 5 hours ago.
        self.end = (
            totals.last if math.isinf(start) and math.isinf(end) else max(totals.last, min(end, time.time()))
        )
        self.seconds = max(self.end - self.start, totals.recorded)
        changes = reader.audit(start, end)
        self.actions = [c for c in changes if c.action in _ACTIONS and c.user not in _NOT_PEOPLE]

    def summarise(self, sheet: Sheet) -> None:
        totals = self.totals
        zone = datetime.fromtimestamp(self.end).astimezone()
        sheet.text(f"From {_when(self.start)} to {_when(self.end)} (UTC{zone:%z}), {_length(self.seconds)}.")
        sheet.text(
            f"Service factor: {cell(_percent(totals.modes['control'], self.seconds))} % of the period in control. "
            f"Sheds: {len(totals.sheds)}. Operator actions: {len(self.actions)}."
        )
        runs = self._reader.runs().values()
        if any(run.speed != 1 for run in runs):
            sheet.warning("This history holds sped-up runs. Times are those of the clock, not of the plant.")
        times = {**totals.modes, "no history": self.seconds - totals.recorded}
        sheet.table(
            ("Mode", "Time", "% of period"),
            [(mode, _length(seconds), _percent(seconds, self.seconds)) for mode, seconds in times.items()],
        )
        self._variability(sheet)

    def start_page(self) -> Page:
        page = Page(f"Report on {self.totals.name}")
        self.summarise(page)
        return page

    def add_details(self, page: Page) -> None:
        self._limits(page)
        self._sheds(page)
        self._actions(page)
        self._conditions(page)
        self._trends(page)

    def _named(self, kind: str) -> dict[str, str]:
        variables = self.totals.variables
        return {name: trends.title(name, v["unit"]) for name, v in variables.items() if v["kind"] == kind}

    def _variability(self, sheet: Sheet) -> None:
        rows = []
        for name, title in self._named("cv").items():
            on, off = self.totals.spreads[name, True], self.totals.spreads[name, False]
            fair = min(on.count, off.count) >= FEW and off.deviation > 0
            cut = round(100 * (1 - on.deviation / off.deviation), 1) if fair else None
            means = (on.mean, off.mean) if self.totals.has_setpoint[name] else (None, None)
            rows.append((title, on.deviation, off.deviation, cut, *means, on.count, off.count))
        sheet.heading("Variability in and out of control")
        sheet.text(
            "Trusted readings less their setpoints, where they have one. The two times may differ in grades and "
            f"upsets too, so compare like with like. A reduction needs {FEW} readings on each side."
        )
        header = ("Std dev in", "Std dev out", "Reduction %", "Mean error in", "Mean error out")
        sheet.table(("CV", *header, "Readings in", "Readings out"), rows)

    def _limits(self, page: Page) -> None:
        page.heading("Time at limits")
        page.text("In % of the time in control. A CV is at a limit while its steady-state target is.")
        sides = {"At low limit": ["low"], "At high limit": ["high"]}
        away = {"Dropped": ["dropped"], "Switched out": ["out"]}
        for kind, columns in (
            ("mv", {**sides, "Wound up": ["windup"], "In local": ["local"], **away}),
            ("cv", {**sides, "Read beyond a limit": ["beyond"], "Masked": ["masked", "settling"], **away}),
        ):
            rows = []
            for name, title in self._named(kind).items():
                times = self.totals.times[name]
                shares = (
                    _percent(sum(times[key] for key in keys), times["all"]) for keys in columns.values()
                )
                rows.append((title, *shares))
            page.table((kind.upper(), *columns), rows)

    def _sheds(self, page: Page) -> None:
        page.heading("Sheds")
        rows = [
            (_when(wall), cause, "the rest of the period" if back is None else _length(back - wall))
            for wall, cause, back in self.totals.sheds
        ]
        _latest(page, ("When", "Why", "Out of control for"), rows)

    def _actions(self, page: Page) -> None:
        page.heading("Operator actions")
        counts = Counter((_ACTIONS[change.action], change.user) for change in self.actions)
        if counts:
            page.table(("Action", "Who", "Times"), [(*key, count) for key, count in counts.most_common()])
        rows = [
            (_when(c.wall), c.user, _ACTIONS[c.action], c.variable, _change(c), c.note) for c in self.actions
        ]
        _latest(page, ("When", "Who", "Action", "Variable", "Change", "Note"), rows)

    def _conditions(self, page: Page) -> None:
        if self.totals.conditions:
            longest = sorted(self.totals.conditions.items(), key=lambda item: -item[1])[:MAX_ROWS]
            page.heading("Conditions")
            rows = [
                (sentence(*key), _length(lasted), _percent(lasted, self.seconds)) for key, lasted in longest
            ]
            page.table(("Condition", "Time", "% of period"), rows)

    def _trends(self, page: Page) -> None:
        titles = self._named("cv") | self._named("mv")
        most = min(trends.MAX_POINTS, 300_000 // len(titles))
        history = trend(self._reader, *self._asked, list(titles), most)
        steps = np.diff(history.wall)
        # Thinned, every other step spans an interval.
        gaps = 1 + np.flatnonzero(steps > GAP * (np.quantile(steps, 0.75) if len(steps) else 0))

        def broken(values: Any, filler: Any) -> Any:
            """No line is drawn across a time without history."""
            return np.insert(values, gaps, filler)

        local = np.array([datetime.fromtimestamp(wall) for wall in history.wall], dtype="datetime64[ms]")
        out, panels = broken(np.array(history.mode) != "control", True), []
        for name, title in titles.items():
            values = {field: broken(column, np.nan) for field, column in history.values[name].items()}
            if "setpoint" in values:
                shown = np.where(values["masked"] > 0, np.nan, values["value"])
                lines = [
                    Line("reading", shown, solid(0)),
                    Line("setpoint", values["setpoint"], trends.SETPOINT),
                ]
            else:
                lines = [Line("MV", values["value"], solid(2, steps=True))]
            limits = trends.near_limits(lines[0].y, values["low"], values["high"])
            panels.append(Panel(title, lines + limits, out))
        page.heading("Trends")
        page.text(f"Grey: not in control. Beyond {most} cycles, each interval is drawn by its extremes.")
        trends.draw(page, broken(local, local[gaps - 1]), "Local time", panels)


def _latest(page: Page, header: tuple[str, ...], rows: list[Any]) -> None:
    if not rows:
        page.text("None.")
        return
    if len(rows) > MAX_ROWS:
        page.text(f"The latest {MAX_ROWS} of {len(rows)}. `plantmpc export --audit` gives them all.")
    page.table(header, rows[-MAX_ROWS:])


def _change(change: Change) -> str:
    if change.action == "reload":
        return ""  # its note lists what changed
    entry = change.new or change.old
    if isinstance(entry, dict):
        values = entry.get("setpoints", {}) | entry.get("disturbances", {})
        return ", ".join(f"{name} to {value:g}" for name, value in values.items())
    old, new = (
        "none" if v is None else f"{v:g}" if type(v) is float else str(v).lower()
        for v in (change.old, change.new)
    )
    return new if change.action == "sample" else f"{old} to {new}"


def _percent(part: float, whole: float) -> float | None:
    return round(100 * part / whole, 1) if whole > 0 else None


def _when(wall: float) -> str:
    return f"{datetime.fromtimestamp(wall):%Y-%m-%d %H:%M:%S}"


def _length(seconds: float) -> str:
    return length(round(seconds, 1) if seconds < 60 else 6 * round(seconds / 6))
