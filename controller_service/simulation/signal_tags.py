"""A simulated DCS that also shows a file's signals, at values for which its formulas give what the plant reads."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from controller_service.config import Config
from controller_service.config.formula import Formula
from controller_service.supervision.signals.readings import number
from plant_simulators.dcs import Dcs
from plant_simulators.process import Process, Variable

MAX_TRIES = 2000  # sets of values, for one flag


class DcsWithSignals(Dcs):
    """Formula by formula, and without spoiling an earlier one. Where no values are found, signals are Bad."""

    def __init__(self, process: Process, config: Config, *, enabled: bool) -> None:
        super().__init__(process, enabled=enabled)
        self._config = config
        self._signals = {name: _first_value(*signal.valid) for name, signal in config.signal.items()}
        switches = {name for name, signal in config.signal.items() if signal.is_switch}
        shown = [
            Variable(name, True if name in switches else 1.0, signal.unit, signal.description)
            for name, signal in config.signal.items()
        ]
        self._switches = switches
        self.description = replace(self.description, dvs=(*self.description.dvs, *shown))

    def readings(self) -> dict[str, float | None]:
        config, readings = self._config, super().readings()
        values = {name: value or 0.0 for name, value in readings.items()} | self._signals
        met, bad = dict[str, float](), set[str]()
        # Flags and the shortest formulas have the least choice.
        for name in sorted(
            config.formulas, key=lambda n: (n not in config.flag, len(config.formulas[n].names))
        ):
            formula, wanted = config.formulas[name], readings[name]
            signals = [each for each in formula.names if each in self._signals]
            found = None if wanted is None else self._search(name, met | {name: wanted}, values, signals)
            if wanted is None or found is None:
                shared = {each for other in met for each in config.formulas[other].names}
                bad.update(set(signals) - shared or signals)
            else:
                values, met[name] = found, wanted
        self._signals = {name: values[name] for name in self._signals}
        return readings | {name: None if name in bad else value for name, value in self._signals.items()}

    def true_values(self) -> dict[str, float]:
        return super().true_values() | self._signals

    def _search(
        self, name: str, wanted: Mapping[str, float], values: dict[str, float], signals: list[str]
    ) -> dict[str, float] | None:
        """Values, changed only in these `signals`, for which each formula in `wanted` gives its reading."""
        formulas = self._config.formulas
        if name in self._config.flag:
            candidates = self._for_flag(formulas[name], values, signals)
        else:
            candidates = self._for_number(formulas[name], wanted[name], values, signals)
        for changes in candidates:
            tried = values | changes
            with suppress(ArithmeticError):
                if all(
                    self._agree(each, formulas[each].value(tried), value) for each, value in wanted.items()
                ):
                    return tried
        return None

    def _agree(self, name: str, value: float, wanted: float) -> bool:
        if name in self._config.flag:
            return bool(value) == bool(wanted)
        return abs(value - wanted) <= 1e-9 * (abs(wanted) or 1)

    def _for_flag(
        self, formula: Formula, values: Mapping[str, float], free: list[str]
    ) -> Iterator[dict[str, float]]:
        """Values on either side of the formula's own numbers are tried, the present ones first."""
        near = [1.0, 0.0, *(factor * x for x in formula.numbers for factor in (1.1, 0.9, 1, -1.1))]
        choices = [[x for x in (values[name], *near) if self._can_show(name, x)] for name in free]
        for tried in itertools.islice(itertools.product(*choices), MAX_TRIES):
            yield dict(zip(free, tried, strict=True))

    def _for_number(
        self, formula: Formula, wanted: float, values: Mapping[str, float], free: list[str]
    ) -> Iterator[dict[str, float]]:
        for name in free:
            with suppress(ArithmeticError):
                if self._can_show(name, x := _solve(formula, wanted, values, name)):
                    yield {name: x}

    def _can_show(self, name: str, value: float) -> bool:
        low, high = self._config.signal[name].valid
        return value in (0, 1) if name in self._switches else low <= value <= high


def _first_value(low: float, high: float) -> float:
    return number((low + high) / 2) or min(max(1.0, low), high)


def _solve(formula: Formula, wanted: float, values: Mapping[str, float], name: str) -> float:
    """By Newton's method, with each step halved until it helps. Raises ArithmeticError."""

    def miss(x: float) -> float:
        return formula.value({**values, name: x}) - wanted

    x = values[name]
    for _ in range(100):
        error, nudge = miss(x), 1e-7 * (abs(x) or 1)
        if abs(error) <= 1e-10 * (abs(wanted) or 1):
            return x
        step = error * nudge / (miss(x + nudge) - error)
        for halvings in range(40):
            with suppress(ArithmeticError):
                if abs(miss(x - step / 2**halvings)) < abs(error):
                    break
        x -= step / 2**halvings
    raise ArithmeticError("no value fits")
