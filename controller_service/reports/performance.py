"""What a stretch of stored history adds up to. It is read a page at a time, so its length hardly matters."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.store import History, Reader
from controller_service.supervision.conditions import RULES, Condition

GAP = 3  # periods without a cycle; fewer are jitter, or a missed cycle through which the mode held
NEAR = 0.002  # of the distance between two limits: this close is at the limit


@dataclass
class Spread:
    """A mean and a standard deviation that grow batch by batch (Chan's update)."""

    count: int = 0
    mean: float = math.nan
    squares: float = 0.0

    def add(self, values: Array) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            mean, total = float(values.mean()), self.count + len(values)
            shift = mean - self.mean if self.count else 0.0
            self.squares += float(values.var()) * len(values) + shift**2 * self.count * len(values) / total
            self.count, self.mean = total, mean - shift * self.count / total

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.count - 1)) if self.count > 1 else math.nan


class Shed(NamedTuple):
    wall: float
    cause: str
    back: float | None = None  # when control began again


class Performance:
    """Every time is in seconds of the wall clock, so that the parts add up to the period."""

    def __init__(self, reader: Reader, start: float = -math.inf, end: float = math.inf) -> None:
        self._runs, self.variables = reader.runs(), reader.variables()
        self.name = ""
        self.modes = dict.fromkeys(("control", "advise", "off"), 0.0)
        self.sheds: list[Shed] = []
        self.conditions = defaultdict[tuple[str, str], float](float)
        # By variable, while in control: time by status, at or beyond each limit, and in all.
        self.times = defaultdict[str, defaultdict[str, float]](lambda: defaultdict(float))
        self.spreads = defaultdict[tuple[str, bool], Spread](Spread)  # by CV, and whether in control
        self.has_setpoint = defaultdict[str, bool](bool)
        self.first = self.last = math.nan
        self._unrecovered = 0  # the first shed that control has not come back from

        before = None
        for page in reader.pages(start, end):
            if before:
                self._add(before, page.wall[0], page.run[0], end)
            before = page
        if before is None:
            raise reader.nothing_found()
        self._add(before, math.nan, 0, end)

    @property
    def recorded(self) -> float:
        return sum(self.modes.values())

    def _add(self, page: History, next_wall: float, next_run: int, end: float) -> None:
        wall, runs = np.array(page.wall), np.array(page.run)
        periods = np.array([self._runs[key].sample_time / self._runs[key].speed for key in page.run])
        # A cycle stands for the time until the next one, unless the service stopped or the clock jumped.
        until = np.diff(wall, append=next_wall)
        steady = (
            (np.diff(runs, append=next_run) == 0) & (until >= 0) & (until <= np.maximum(GAP * periods, 1))
        )
        seconds = np.minimum(
            np.where(steady, until, np.where((until >= 0) & (until < periods), until, periods)), end - wall
        )
        self.name = self._runs[page.run[-1]].name
        self.first, self.last = np.fmin(self.first, wall.min()), np.fmax(self.last, (wall + seconds).max())

        for at, mode, shed, conditions, lasted in zip(
            page.wall, page.mode, page.shed, page.conditions, seconds.tolist(), strict=True
        ):
            self.modes[mode] += lasted
            for key in {condition[:2] for condition in conditions}:
                self.conditions[key] += lasted
            if shed:
                cause = next((found for found in conditions if found.code == shed), Condition(shed))
                self.sheds.append(Shed(at, sentence(*cause)))
            while mode == "control" and self._unrecovered < len(self.sheds):
                self.sheds[self._unrecovered] = self.sheds[self._unrecovered]._replace(back=at)
                self._unrecovered += 1

        controlling = np.array(page.mode) == "control"
        for name, values in page.values.items():
            kind, status = self.variables[name]["kind"], np.array(page.status.get(name, ()))
            if kind in ("mv", "cv"):
                self._add_times(name, values, status, seconds * controlling)
            if kind == "cv":
                self.has_setpoint[name] |= bool(np.isfinite(values["setpoint"]).any())
                errors = values["value"] - np.nan_to_num(values["setpoint"])
                for side in (True, False):
                    self.spreads[name, side].add(errors[(status == "good") & (controlling == side)])

    def _add_times(self, name: str, values: dict[str, Array], status: Array, seconds: Array) -> None:
        times, low, high, value = self.times[name], values["low"], values["high"], values["value"]
        for word in set(status.tolist()) - {""}:
            times[word] += float(seconds[status == word].sum())
        times["all"] += float(seconds[status != ""].sum())
        if self.variables[name]["kind"] == "cv":  # only a trusted reading says where it is
            value = np.where((status == "good") | (status == "waiting"), value, np.nan)
        near = np.where(np.isfinite(high - low), NEAR * (high - low), 0)
        # A CV that rides a limit is inside it half of the time; its target tells that the limit binds.
        target = values["target"] if self.variables[name]["kind"] == "cv" else value
        rounding = 1e-6 * np.abs(target) + 1e-9
        times["low"] += float(seconds[target <= low + near + rounding].sum())
        times["high"] += float(seconds[target >= high - near - rounding].sum())
        times["beyond"] += float(seconds[(value < low) | (value > high)].sum())


def sentence(code: str, variable: str = "", detail: str = "") -> str:
    """A stored condition in words. A later version may have stored one that this one does not know."""
    return Condition(code, variable, detail).message if code in RULES else f"{code} {variable}".strip()
