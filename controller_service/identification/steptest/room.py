"""Which MVs the setpoints leave spare, and how far the model says that those can be stepped.

An MV's limit outranks every CV. So for each combination of the steps there must be a steady state that holds the
setpoints and the levels, with the other MVs inside their limits and each CV clear of its own. Vectors hold the MVs and
then the CVs, in spans and in the model's units.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
from scipy.optimize import linprog

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.identification.steptest.plan import clear_of
from controller_service.identification.steptest.remote import Status, limits_of
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.models.transform import Transforms

Levels = Mapping[str, tuple[float, float]]
MOVABLE = ("free", "limited", "windup")
DOUBT = 2  # the plant may answer a forced step so many times as strongly as the model
MV_MARGIN = 0.2  # of the margin that a CV keeps
SHIFT = 0.2  # of its span: the furthest that an MV's steps may lie from where it was
WORTH = 5  # a shift is made if it lets the steps grow by one part in this many
FAIR, LEAST = 0.3, 0.1  # of their size: steps that are worth any such shift, and those worth making at all
TINY = 1e-6


class Room:
    def __init__(
        self, config: Config, dynamics: Dynamics, status: Status, named: Collection[str] | None
    ) -> None:
        """The `named` MVs are to be stepped; with None, all that are spare."""
        self._config, self._variables = config, {**config.mv, **config.cv}
        self._names, nu = list(self._variables), len(config.mv)
        self._units = Transforms(self._variables.values())
        self._spans = np.array([each.scale for each in self._variables.values()])
        self._limits = {name: limits_of(status, name) for name in self._names}
        gains, ramps = dynamics.steady_gains[:, :nu], dynamics.integrating
        self._in_use = [name for name in config.cv if status["settings"][name]["on"]]
        held = [
            i
            for i, name in enumerate(config.cv)
            if name in self._in_use and (ramps[i] or name in config.setpoint_cvs)
        ]
        holders, self.stepped = _share_out(config, gains[held], status, named)
        self.needed = [*(self._names[j] for j in holders), *self.stepped]
        self._places = [self._names.index(name) for name in self.stepped]
        self._homes = self._steady(status)[self._places]

        # How all the MVs move, for a step of a held CV and for one of a spare MV.
        by_held = np.zeros((nu, len(config.cv)))
        by_held[np.ix_(holders, held)] = np.linalg.pinv(gains[np.ix_(held, holders)])
        by_spare = (np.eye(nu) - by_held @ gains)[:, self._places]
        effects = np.vstack((np.eye(nu), gains * ~ramps[:, None]))
        self._by_setpoint, self._by_mv = effects @ by_held * ~ramps, effects @ by_spare
        self._by_setpoint[nu:] += np.diag(ramps)

        costs = np.array([each.cost for each in self._variables.values()]) * self._spans
        pulls = -np.sign(costs @ self._by_mv) * (np.abs(costs @ self._by_mv) > TINY * np.abs(costs).max())
        self.pulls = dict(zip(self.stepped, map(int, pulls), strict=True))  # the way that the costs take each
        settling = 0 if dynamics.unstable else min(round(4 * dynamics.slowest_lag), 1000)
        courses = (
            dynamics.step_responses(dynamics.tangent.longest_delay + dynamics.window + settling)[:, :, :nu]
            @ by_spare
        )
        peaks = [np.vstack((sign * by_spare, (sign * courses).max(axis=0))).clip(0) for sign in (1, -1)]
        # From the middle of its steps, how far each MV takes each variable up and down, per half a step.
        self._rises = _reach(self._by_mv, peaks[0], peaks[1], pulls)
        self._falls = _reach(-self._by_mv, peaks[1], peaks[0], pulls)
        self._touched = np.asarray((self._rises + self._falls > TINY).any(axis=1))
        self._touched[nu:] &= np.isin(list(config.cv), self._in_use)
        self.watched = [
            name
            for name, touched in zip(self._names, self._touched, strict=True)
            if touched and name in config.cv and any(map(math.isfinite, self._limits[name]))
        ]

    def levels(self, status: Status, sizes: Mapping[str, float], setpoints: Levels) -> Levels:
        """Between which each MV can step, up to twice its size apart and close to where it was; empty without room."""
        steady, count = self._steady(status), len(self.stepped)
        ends = np.array([self._vector({name: pair[i] for name, pair in setpoints.items()}) for i in (0, 1)])
        steps = self._by_setpoint * np.nan_to_num(ends - steady)[:, None, len(self._config.mv) :]
        start = steady + self._by_mv @ (self._homes - steady[self._places])
        low, high = self._window(status, 1.0)
        halves = np.array([sizes[name] for name in self.stepped]) / self._spans[self._places]
        # The unknowns: each MV's shift upward, its shift downward, and the share of their sizes that the steps keep.
        rows = np.block(
            [
                [self._by_mv, -self._by_mv, self._rises @ halves[:, None]],
                [-self._by_mv, self._by_mv, self._falls @ halves[:, None]],
            ]
        )
        room = np.r_[
            high - start - steps.max(axis=0).sum(axis=1), start + steps.min(axis=0).sum(axis=1) - low
        ]
        counts = np.isfinite(room) & np.tile(self._touched, 2)
        costs, bounds = np.r_[np.ones(2 * count), -WORTH * halves.sum()], [(0, SHIFT)] * 2 * count
        for least in (FAIR, LEAST):
            found = linprog(costs, rows[counts], room[counts], bounds=[*bounds, (least, 1)])
            if found.success:
                break
        else:
            return {}
        middles = self._homes + found.x[:count] - found.x[count:-1]
        values = np.tile(steady, (2, 1))
        values[:, self._places] = middles + np.outer([-1, 1], found.x[-1] * halves)
        lows, highs = self._units.backward(values * self._spans)[:, self._places].tolist()
        return dict(zip(self.stepped, zip(lows, highs, strict=True), strict=True))

    def crowded(self, status: Status, levels: Mapping[str, float]) -> list[str]:
        """The variables that would settle within half their margin, with the MVs at these levels."""
        steady = self._steady(status)
        steady += self._by_mv @ (self._vector(levels) - steady)[self._places]
        low, high = self._window(status, 0.5)
        close = self._touched & ((steady < low) | (steady > high))
        return [name for name, is_close in zip(self._names, close, strict=True) if is_close]

    def _steady(self, status: Status) -> Array:
        """Where the controller is heading. That includes what it has learnt of disturbances and model errors."""
        records = [(status["mvs"], "value"), (status["cvs"], "estimate")]
        return self._vector(
            {
                name: record[now] if record["target"] is None else record["target"]
                for table, now in records
                for name, record in table.items()
            },
            missing=0.0,
        )

    def _window(self, status: Status, by: float) -> tuple[Array, Array]:
        windows = {}
        for name, variable in self._variables.items():
            limits = self._limits[name] if name in self.stepped else limits_of(status, name)
            # A setpoint may lie as close to its limit as the operator likes.
            margin = MV_MARGIN if name in self._config.mv else float(name not in self._config.setpoint_cvs)
            windows[name] = clear_of(*limits, variable.scale, None, by * margin)
        low, high = (self._vector({name: pair[i] for name, pair in windows.items()}) for i in (0, 1))
        return low, high

    def _vector(self, values: Mapping[str, float | None], missing: float = math.nan) -> Array:
        given = [missing if values.get(name) is None else values[name] for name in self._names]
        return np.asarray(self._units.forward(given) / self._spans)


def _reach(gains: Array, with_it: Array, against_it: Array, pulls: Array) -> Array:
    """`with_it` is the peak after a step up, and `against_it` after one down. Only forced steps are beyond control."""
    up = np.where(pulls <= 0, 2 * DOUBT * with_it - gains, 0)
    down = np.where(pulls >= 0, 2 * DOUBT * against_it + gains, 0)
    return np.asarray(np.maximum(np.abs(gains), np.maximum(up, down)))


def _share_out(
    config: Config, gains: Array, status: Status, named: Collection[str] | None
) -> tuple[list[int], list[str]]:
    """The MVs that hold the CVs with these gains, and those to be stepped."""
    names = list(config.mv)
    movable = np.array([status["mvs"][name]["status"] in MOVABLE for name in names])
    left = gains * movable / np.maximum(np.linalg.norm(gains, axis=1, keepdims=True), TINY**2)
    # Those that are left to the controller should be strong, and have no aim of their own.
    fitness = np.array(
        [
            0 if name in (named or ()) else 0.1 if mv.cost or mv.rest is not None else 1
            for name, mv in config.mv.items()
        ]
    )
    holders: list[int] = []
    while (strengths := np.linalg.norm(left, axis=0)).max(initial=0) > TINY:
        best = int(np.argmax(strengths * fitness * (strengths > TINY)))
        if not (fitness[best] and strengths[best] > TINY):
            raise InputError(
                f"--step: the setpoints and levels cannot be held without {names[int(strengths.argmax())]}; "
                "step the setpoints instead"
            )
        holders.append(best)
        left = left - np.outer(left[:, best], left[:, best] @ left) / strengths[best] ** 2
    spare = [
        name
        for j, name in enumerate(names)
        if movable[j] and j not in holders and all(map(math.isfinite, limits_of(status, name)))
    ]
    for name in named or ():
        if name not in spare:
            raise InputError(f"--step: {name} must be in control, and have two limits; leave it out")
    return holders, spare if named is None else list(named)
