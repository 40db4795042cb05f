"""The disturbance model: which biases the filter estimates, how fast they drift, and whether they can be seen."""

from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.methods import Drifting
from controller_service.config.models import PythonModel
from controller_service.errors import InputError
from controller_service.models.dynamics import STABLE, Dynamics
from controller_service.models.model import Array, dense
from controller_service.models.rest import Biases

WANDER = 0.01  # of a CV's span within one filter time: 0.3 % per sample where dead times are short


class Cause(NamedTuple):
    """One column of `Biases`, on the model without dead times."""

    name: str
    kind: str  # "bias", "parameter" or "imbalance"
    point: Array
    state: Array
    output: Array
    table: Drifting = Drifting()
    base: float = 0.0  # a parameter's value in the file


class Disturbances:
    """Biases and process noise, for the states of the model without dead times."""

    def __init__(self, config: Config, dynamics: Dynamics) -> None:
        self._config, self._dynamics, self._core = config, dynamics, dynamics.steady.model
        sensor_delays = [config.samples(cv.delay) for cv in config.cv.values()]
        self._dead_times = dynamics.lateness + np.array(sensor_delays)
        _check_modes(dynamics)

        augmented = config.estimator.method == "augmented"
        causes = self._choose() if augmented else []
        self.names = [
            cause.name if cause.kind == "parameter" else f"{cause.name} {cause.kind}" for cause in causes
        ]
        self.base = np.array([cause.base for cause in causes])
        self.biases = self._stack(causes)
        defaults, times = self._default_drifts()
        self.drift = np.array(
            [cause.table.drift or drift for cause, drift in zip(causes, defaults, strict=True)]
        )
        sizes = [
            cause.table.uncertainty or 30 * drift for cause, drift in zip(causes, self.drift, strict=True)
        ]
        self.biases = self.biases._replace(size=np.array(sizes))
        # A level also wanders by itself. This much of that damps the estimate of its imbalance critically.
        self.kicks = self.biases.state * self.drift * times * np.sqrt(2)

        # Noise on the states of a stable linear model adds nothing that its biases lack, and makes the filter large.
        noisy = dynamics.lingering | (not augmented or isinstance(config.model, PythonModel))
        gain = max(1.0, np.abs(dynamics.step_responses(dynamics.window, delayed=False)).max())
        default = noisy * dynamics.scales.x / gain * WANDER / self._filter_times(through_states=True).max()
        self.state_noise = self._per_state("state_noise", default * (0.3 if augmented else 1))
        self.state_uncertainty = self._per_state("state_uncertainty", 10 * self.state_noise)

    def _choose(self) -> list[Cause]:
        """What the file asks for; then, unless it lists the biases, defaults until there is one per CV."""
        asked, at = self._config.estimator, self._core.layout
        chosen: list[Cause] = []
        seen = np.linalg.qr(Biases.none(self._core).effects(self._dynamics.steady)[1])[0]

        def take(cause: Cause) -> bool:
            # A cause can be detected if no mix of the others and of the levels looks the same at rest.
            nonlocal seen
            effect = self._stack([cause]).effects(self._dynamics.steady)[1][:, 0]
            new = effect - seen @ (seen.T @ effect)
            if np.linalg.norm(new) <= 1e-6 * np.linalg.norm(effect):
                return False
            seen = np.c_[seen, new / np.linalg.norm(new)]
            chosen.append(cause)
            return True

        for kind, tables in (("parameter", asked.parameter), ("bias", asked.bias or {})):
            for name, table in tables.items():
                if not take(self._cause(name, kind, table)):
                    raise InputError(
                        f"estimator.{kind}.{name}: cannot be detected: at rest it has no effect, or looks like "
                        "the other biases or an integrator's level. Estimate at most one per CV, and for an "
                        "integrating CV put the bias on an MV; or remove the table to get the defaults"
                    )
        if asked.bias is None:
            for cause in self._candidates():
                if len(chosen) < at.ny:
                    take(cause)
        return chosen

    def _candidates(self) -> list[Cause]:
        """A bias on a CV suits stable modes only: beside the others it is unseen, or found very slowly."""
        dynamics, at = self._dynamics, self._core.layout
        mvs, cvs, causes = list(self._config.mv), list(self._config.cv), []
        if dynamics.unstable:
            drive = np.abs(dynamics.step_responses(5 * dynamics.window, delayed=False)[-1, :, : at.nu]).max(
                axis=0
            )
            count = int((np.abs(dynamics.poles) > 2 - STABLE).sum())
            causes += [self._cause(mvs[i], "bias") for i in np.argsort(-drive, kind="stable")[:count]]
        taken: set[int] = set()
        for push in dynamics.steady.slow:
            steps = np.zeros((len(self._core.nominal), 1))
            effect = np.abs(self._core.step_response(at.nu + 3, steps, push[:, None])[0][-1, :, 0])
            row = int(np.argmax(effect / dynamics.scales.y))
            if effect[row] > 0 and (row not in taken or len(taken) < len(dynamics.steady.s)):
                name = cvs[row] + "'" * sum(cause.name.rstrip("'") == cvs[row] for cause in causes)
                causes.append(
                    Cause(name, "imbalance", steps[:, 0], push / effect[row] * (at.nu + 3), np.zeros(at.ny))
                )
                taken.add(row)
        return causes + [self._cause(name, "bias") for name in cvs]

    def _cause(self, name: str, kind: str, table: Drifting | None = None) -> Cause:
        config, at = self._config, self._core.layout
        point, output, base = np.zeros(len(self._core.nominal)), np.zeros(at.ny), 0.0
        if kind == "parameter" and isinstance(config.model, PythonModel):
            point[at.p][list(config.model.parameters).index(name)] = 1
            base = config.model.parameters[name]
        elif name in config.cv:
            output[list(config.cv).index(name)] = 1
        else:
            point[at.nx + [*config.mv, *config.dv].index(name)] = 1
        table = table or Drifting()
        if not table.limits[0] <= base <= table.limits[1]:
            raise InputError(
                f"estimator.{kind}.{name}.limits: must include its first value, {base:g}; widen them"
            )
        return Cause(name, kind, point, np.zeros(at.nx), output, table, base)

    def _stack(self, causes: list[Cause]) -> Biases:
        if not causes:
            return Biases.none(self._core)
        point, state, output = (np.array([cause[i] for cause in causes]).T for i in (2, 3, 4))
        limits = np.array([np.subtract(cause.table.limits, cause.base) for cause in causes]).T
        return Biases(point, state, output, np.ones(len(causes)), limits)

    def _filter_times(self, through_states: bool) -> Array:
        """How many samples the filter should take, per CV. Quicker than this, an error in a dead time rings."""
        if through_states:
            times = np.maximum(5, 2 * self._dead_times)
            return np.asarray(
                np.minimum(times, max(1.5, self._dynamics.window / 4)) if self._dynamics.unstable else times
            )
        return np.asarray(np.maximum(10 / 3, 0.4 * self._dead_times))

    def _default_drifts(self) -> tuple[Array, Array]:
        """The drift at which each cause moves a CV by WANDER in its filter time, and that time."""
        biases, spans = self.biases, self._dynamics.scales.y
        slow, fast = self._filter_times(through_states=True), self._filter_times(through_states=False)
        responses = np.abs(self._core.step_response(round(slow.max()), biases.point, biases.state)[0])
        effects = np.maximum.accumulate(responses)[np.round(slow).astype(int) - 1, np.arange(len(spans))]
        speed = (effects * slow[:, None] + biases.output * fast[:, None]) / spans[:, None]
        return WANDER / np.maximum(speed.max(axis=0, initial=0), 1e-30), slow[speed.argmax(axis=0)]

    def _per_state(self, key: str, default: Array) -> Array:
        given = getattr(self._config.estimator, key)
        if given is None:
            return default
        if len(given) not in (1, len(default)):
            raise InputError(
                f"estimator.{key}: has {len(given)} numbers; give one, or {len(default)}: one per state"
            )
        return np.full(len(default), given)


def _check_modes(dynamics: Dynamics) -> None:
    """Hautus's tests: the CVs must show every mode that does not fade, and the MVs reach every one that grows."""
    states = np.flatnonzero(dynamics.lingering)
    if not len(states):
        return
    core, scales = dynamics.steady.model, dynamics.scales
    A, C = dynamics.steady.scaled(states)
    B = dense(core.F[states][:, core.layout.u]) * scales.u / scales.x[states, None]
    for pole in np.unique(np.round(dynamics.poles[np.abs(dynamics.poles) >= STABLE], 10)):
        shifted = pole * np.eye(len(A)) - A
        if np.linalg.svd(np.vstack((shifted, C)), compute_uv=False)[-1] < 1e-8:
            raise InputError(
                "model: an integrating or unstable mode cannot be detected in any CV; add a CV that measures "
                "it, or remove the state that only accumulates"
            )
        if abs(pole) > 2 - STABLE and np.linalg.svd(np.hstack((shifted, B)), compute_uv=False)[-1] < 1e-8:
            raise InputError("model: no MV reaches an unstable mode; add the MV that can stabilise it")
