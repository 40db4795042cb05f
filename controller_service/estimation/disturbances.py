"""The disturbance model: which biases the filter estimates, how fast they drift, and whether they can be seen."""

from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.errors import InputError
from controller_service.estimation.causes import Cause, named_cause
from controller_service.models.dynamics import STABLE, Dynamics
from controller_service.models.model import Array, dense
from controller_service.models.rest import Biases


class FilterDefaults(NamedTuple):
    """What the file leaves to its defaults. The arrays are per CV, in spans and samples."""

    candidates: list[Cause]  # in the order of preference
    times: Array  # that the filter should take, for a cause which acts through the states
    direct_times: Array  # and for one that is added to the CV
    wander: Array  # by how much a cause moves the CV in that time
    damping: float  # the white noise that comes with a cause's push, over its drift in that time
    correlation: Array  # between the CVs' loads


class Disturbances:
    """Biases and process noise, for the states of the model without dead times."""

    def __init__(self, config: Config, dynamics: Dynamics, defaults: FilterDefaults) -> None:
        self._config, self._dynamics, self._defaults = config, dynamics, defaults
        self._undelayed = dynamics.steady.model
        _check_modes(dynamics)

        augmented = config.estimator.method == "augmented"
        causes = self._choose() if augmented else []
        self.names = [
            cause.name if cause.kind == "parameter" else f"{cause.name} {cause.kind}" for cause in causes
        ]
        self.base = np.array([cause.base for cause in causes])
        biases = self._stack(causes)

        # A drift is the standard deviation of a cause's change in one sample.
        self.drift, deciding_cvs = self._default_drifts(biases)
        self.adjustable = np.zeros(len(config.cv), dtype=bool)  # the CVs whose `wander` sets a drift
        for i, (cause, name) in enumerate(zip(causes, self.names, strict=True)):
            if given := cause.table.drift or config.estimator.drift.get(name):
                self.drift[i] = given
            else:
                self.adjustable[deciding_cvs[i]] = True
        self.correlation = np.eye(len(causes))
        loads = [i for i, cause in enumerate(causes) if cause.cv is not None]
        loaded_cvs = [cause.cv for cause in causes if cause.cv is not None]
        self.correlation[np.ix_(loads, loads)] = defaults.correlation[np.ix_(loaded_cvs, loaded_cvs)]
        sizes = [
            cause.table.uncertainty or 30 * drift for cause, drift in zip(causes, self.drift, strict=True)
        ]
        self.biases = biases._replace(size=np.array(sizes))
        # What a cause pushes also wanders by itself, or the estimate of the cause would overshoot.
        self.kicks = biases.state * self.drift * defaults.times[deciding_cvs] * defaults.damping

        self.state_noise = self._per_state("state_noise", self._default_state_noise(augmented))
        self.state_uncertainty = self._per_state("state_uncertainty", 10 * self.state_noise)

    def _choose(self) -> list[Cause]:
        """What the file asks for; then defaults until there is one per CV."""
        asked, layout = self._config.estimator, self._undelayed.layout
        chosen: list[Cause] = []
        steady = self._dynamics.steady
        # An orthonormal basis for what the levels, and the causes chosen so far, look like at rest.
        seen, _ = np.linalg.qr(Biases.none(self._undelayed).effects(steady).seen)

        def take(cause: Cause) -> bool:
            # A cause can be detected if no mix of the others and of the levels looks the same at rest.
            nonlocal seen
            effect = self._stack([cause]).effects(steady).seen[:, 0]
            new = effect - seen @ (seen.T @ effect)
            if np.linalg.norm(new) <= 1e-6 * np.linalg.norm(effect):
                return False
            seen = np.c_[seen, new / np.linalg.norm(new)]
            chosen.append(cause)
            return True

        for kind, tables in (("parameter", asked.parameter), ("bias", asked.bias or {})):
            for name, table in tables.items():
                if not take(named_cause(self._config, self._undelayed, name, kind, table)):
                    raise InputError(
                        f"estimator.{kind}.{name}: cannot be detected: at rest it has no effect, or looks like "
                        "the other biases or an integrator's level. Estimate at most one per CV, and for an "
                        "integrating CV put the bias on an MV; or remove the table to get the defaults"
                    )
        for cause in self._defaults.candidates:
            if len(chosen) < layout.ny:
                take(cause)
        return chosen

    def _stack(self, causes: list[Cause]) -> Biases:
        if not causes:
            return Biases.none(self._undelayed)
        return Biases(
            point=np.array([cause.point for cause in causes]).T,
            state=np.array([cause.state for cause in causes]).T,
            output=np.array([cause.output for cause in causes]).T,
            size=np.ones(len(causes)),
            limits=np.array([np.subtract(cause.table.limits, cause.base) for cause in causes]).T,
        )

    def _default_drifts(self, biases: Biases) -> tuple[Array, Array]:
        """The drift at which each cause moves no CV by more than its wander in its time, and the CV that decides."""
        defaults, spans = self._defaults, self._dynamics.scales.y
        responses = self._undelayed.step_response(round(defaults.times.max()), biases.point, biases.state)
        furthest = np.maximum.accumulate(np.abs(responses))
        # From here on, [CV, cause].
        in_time = furthest[np.round(defaults.times).astype(int) - 1, np.arange(len(spans))]
        moved = in_time * defaults.times[:, None] + np.abs(biases.output) * defaults.direct_times[:, None]
        drifts = defaults.wander[:, None] / np.maximum(moved / spans[:, None], 1e-30)
        return drifts.min(axis=0), drifts.argmin(axis=0)

    def _default_state_noise(self, augmented: bool) -> Array:
        dynamics, defaults = self._dynamics, self._defaults
        gain = max(1.0, np.abs(dynamics.step_responses(dynamics.window, delayed=False)).max())
        noise: Array = dynamics.scales.x / gain * defaults.wander.min() / defaults.times.max()
        if not augmented:
            return noise
        if isinstance(self._config.model, PythonModel):
            return 0.3 * noise
        # Noise on the states of a stable linear model adds nothing that its biases lack, and makes the filter large.
        return np.where(dynamics.persistent, 0.3 * noise, 0.0)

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
    states = np.flatnonzero(dynamics.persistent)
    if not len(states):
        return
    undelayed, scales = dynamics.steady.model, dynamics.scales
    A, C = dynamics.steady.scaled(states)
    B = dense(undelayed.F[states][:, undelayed.layout.u]) * scales.u / scales.x[states, None]
    for pole in np.unique(np.round(dynamics.poles[np.abs(dynamics.poles) >= STABLE], 10)):
        shifted = pole * np.eye(len(A)) - A
        if np.linalg.svd(np.vstack((shifted, C)), compute_uv=False)[-1] < 1e-8:
            raise InputError(
                "model: an integrating or unstable mode cannot be detected in any CV; add a CV that measures "
                "it, or remove the state that only accumulates"
            )
        if abs(pole) > 2 - STABLE and np.linalg.svd(np.hstack((shifted, B)), compute_uv=False)[-1] < 1e-8:
            raise InputError("model: no MV reaches an unstable mode; add the MV that can stabilise it")
