"""Telling a transmitter that has frozen from a signal that is only quiet, quantised or deadbanded."""

import math
from dataclasses import dataclass

from controller_service.config.variables import Sensor

MEMORY = 50  # changes over which a signal's habits are averaged
RISK = 1e-6  # that a healthy signal repeats itself for as long as it takes to be called frozen
RISK_AFTER_JUMP = 0.15  # a jump followed by dead calm is how transmitters fail


@dataclass
class Habits:
    previous: float | None = None
    repeats: int = 0  # of that value, in a row
    samples: int = 0  # since it first came
    last_change: float = 0.0
    gap: int = 0  # samples before that change
    scan: int = 0  # the same, if the one before took as many: its source is refreshed that seldom
    jumped: bool = False  # that change was far larger than usual
    changes: int = 0
    readings_per_change: float = 1.0
    trend: float = 0.0  # the mean change of late
    wobble: float = 0.0  # the last change, less that
    reversals: float = 0.0  # the share of wobbles that turn round; two thirds for white noise
    size: float = 0.0  # of such a wobble
    finest: float = 0.0  # the smallest change of late: the quantum or the deadband, if there is one
    expected: float = 0.0  # how far the model says it should have moved since it last did
    overdue: int = 0  # samples for which that has been too far


class FreezeCheck:
    def __init__(self, sensor: Sensor, period: float, noise: float = 0.0, patience: float = math.inf) -> None:
        """`patience` is by how many samples the plant may be later than its model."""
        self._limit = sensor.freeze / period - 1e-9 if sensor.freeze else None  # in samples
        self._span, self._patience = sensor.scale, patience
        self._visible = max(6 * noise, sensor.scale / 20)
        self.memory = Habits()

    def frozen(self, value: float, samples: int, expected_change: float | None = None) -> bool:
        """`samples` have passed since the last reading, in which the model expected this change, if it is asked."""
        habits = self.memory
        if value != habits.previous:
            if habits.previous is not None:
                self._learn(value - habits.previous)
            habits.previous = value
            habits.repeats = habits.samples = 0
            habits.expected, habits.overdue = 0.0, 0
            return False
        habits.repeats += 1
        habits.samples += samples
        if self._limit:
            return habits.samples >= self._limit
        if expected_change is None:
            habits.expected, habits.overdue = 0.0, 0
        else:
            habits.expected += expected_change
            if habits.overdue or abs(habits.expected) > self._noticeable():
                habits.overdue += samples
        patience = self._patience / 3 if habits.jumped else self._patience
        should_have_moved = habits.overdue > patience and habits.samples > habits.scan
        return should_have_moved or habits.repeats >= self._most_repeats()

    def interrupt(self) -> None:
        """While it is masked a sensor may stand still, and it may come back with a jump."""
        self.memory.previous = None

    def _noticeable(self) -> float:
        """A change that no quantum or deadband of this signal would hide."""
        habits = self.memory
        if not habits.changes:
            return max(self._visible, self._span / 5)
        return max(self._visible, 3 * min(abs(habits.last_change), 2 * habits.finest, self._span / 20))

    def _most_repeats(self) -> float:
        """Only a signal whose noise is wider than its quantum is bound to change by itself."""
        habits = self.memory
        noisy = habits.changes >= 10 and habits.reversals > 0.4 and habits.size > 1.5 * habits.finest
        chance = max(
            1 - 1 / habits.readings_per_change, 1 / (min(habits.changes, MEMORY) + 2)
        )  # of one repeat
        cut_off = habits.previous == 0 and not habits.jumped  # flows and traces come to rest at exactly zero
        if not noisy or cut_off or chance > 0.7 or abs(habits.last_change) < 1e-9 * self._span:
            return math.inf
        # A value in the middle of a quantum repeats more than the average one, so the root is taken.
        return math.log(RISK_AFTER_JUMP if habits.jumped else RISK) / math.log(math.sqrt(chance))

    def _learn(self, change: float) -> None:
        habits = self.memory
        habits.changes += 1
        share = 1 / min(habits.changes, MEMORY)
        wobble = change - habits.trend
        turned = wobble * habits.wobble < 0
        habits.jumped = abs(wobble) > (8 * habits.size if habits.size else self._span / 8)

        gap = habits.samples + 1
        habits.scan = gap if gap == habits.gap else 0
        habits.gap = gap
        habits.readings_per_change += share * (min(habits.repeats + 1, 20) - habits.readings_per_change)

        habits.reversals += share * (float(turned) - habits.reversals)
        if turned and habits.size:
            habits.size += share * (min(abs(wobble), 8 * habits.size) - habits.size)
        elif turned:
            habits.size = abs(wobble)
        habits.finest = min(abs(change), 1.05 * habits.finest) if habits.finest else abs(change)
        if not habits.jumped:
            habits.trend += wobble / 8
        habits.last_change, habits.wobble = change, wobble
