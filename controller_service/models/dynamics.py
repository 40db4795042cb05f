"""A model's character at its operating point. Every default in the tuning is derived from this."""

import math
from functools import cached_property

import numpy as np

from controller_service.config import Config
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Matrix, Model, dense
from controller_service.models.rest import Biases, find_rest
from controller_service.models.steady import Scales, SteadyState, groups

STABLE = 1 - 1e-6  # a pole beyond this radius is integrating or unstable
WINDOW = 40  # samples in which a response is judged


class Dynamics:
    """Times are in samples, and responses in spans per span."""

    def __init__(self, config: Config, model: Model) -> None:
        nu = model.layout.nu
        inputs = (*config.mv.values(), *config.dv.values())
        self.input_spans = np.array([variable.scale for variable in inputs])
        mv_spans, cv_spans = self.input_spans[:nu], np.array([cv.scale for cv in config.cv.values()])

        # Until the step responses show how far each state goes, its first guess stands for its size.
        guess = np.abs(model.nominal[: model.undelayed.layout.nx])
        guess[guess == 0] = 1
        self.tangent = linearise(model, _operating_point(model, Scales(guess, mv_spans, cv_spans)))
        undelayed = self.tangent.undelayed

        # A persistent state takes part in a mode that does not fade.
        self.poles, self.persistent = _poles(undelayed.F[:, undelayed.layout.x])
        radii = np.abs(self.poles)
        self.growth = math.log(radii.max(initial=1))  # per sample
        self.unstable = self.growth > 1e-6
        self.slowest_lag = -1 / math.log(radii[radii < STABLE].max(initial=0.1))
        self.window = max(2, min(WINDOW, round(1 / self.growth))) if self.unstable else WINDOW

        excursions = undelayed.state_excursions(self.window, self.span_steps(undelayed))
        self.scales = Scales(np.where(excursions > 1e-9 * guess, excursions, guess), mv_spans, cv_spans)
        self.steady = SteadyState(undelayed, self.scales, separable=True)

        responses = self.step_responses(self.tangent.longest_delay + self.window)
        sizes = np.abs(responses)
        moved = sizes > 1e-9 * sizes.max(axis=0)
        self.reaches = moved.any(axis=0)  # [CV, MV or DV]: that input moves that CV
        self.acts = self.reaches[:, :nu]  # the same for the MVs alone
        self.dead_times = moved[:, :, :nu].argmax(axis=0)  # whole samples without any response, [CV, MV]
        # Per CV: the most that a step in any input changes it within a sample.
        self.steepest = np.abs(np.diff(responses, axis=0, prepend=0)).max(axis=(0, 2))

    @cached_property
    def effective_dead_times(self) -> Array:
        """Per CV, the most samples that pass before an MV moves it the right way. Feedback cannot be quicker."""
        if self.unstable:
            return np.asarray(self.dead_times.max(axis=1))
        samples = min(self.window + round(3 * self.slowest_lag), 300)
        steps = self.step_responses(samples, delayed=False)[:, :, : len(self.scales.u)]
        # An inverse response counts only where it is large beside the CV's strongest response.
        strongest = np.abs(steps[: self.window]).max(axis=(0, 2))
        inverse = steps * np.sign(steps[-1]) < -0.03 * strongest[:, None]
        inverse_ends = np.where(inverse.any(axis=0), samples - inverse[::-1].argmax(axis=0), 0)
        return np.asarray((self.dead_times + inverse_ends).max(axis=1))

    def span_steps(self, model: Model) -> Array:
        """A column per MV and DV that steps it by one span."""
        layout = model.layout
        steps = np.zeros((len(model.nominal), len(self.input_spans)))
        steps[layout.u.start : layout.d.stop] = np.diag(self.input_spans)
        return steps

    def step_responses(self, samples: int, delayed: bool = True) -> Array:
        """In spans per span, indexed [sample - 1, CV, MV or DV]."""
        model = self.tangent if delayed else self.tangent.undelayed
        return model.step_response(samples, self.span_steps(model)) / self.scales.y[:, None]

    @property
    def steady_gains(self) -> Array:
        """In spans per span, [CV, MV or DV]. Those of an integrating CV are per sample."""
        return self._steady_behaviour[0]

    @property
    def integrating(self) -> Array:
        """Per CV: it ramps after a step."""
        return self._steady_behaviour[1]

    @cached_property
    def _steady_behaviour(self) -> tuple[Array, Array]:
        undelayed, steady = self.steady.model, self.steady
        steps = self.span_steps(undelayed)
        effects = steady.effects(dense(undelayed.F @ steps), dense(undelayed.G @ steps))
        count = steps.shape[1]
        of_inputs, of_levels = effects.cvs[:, :count], effects.cvs[:, count:]
        # A level that leaks comes to rest after all, where the leak takes the whole imbalance.
        leaky = steady.leaks > 1 - STABLE
        levels = effects.imbalances[leaky, :count] / steady.leaks[leaky, None]
        gains = of_inputs + of_levels[:, leaky] @ levels
        ramps = np.abs(of_levels[:, ~leaky]).max(axis=1, initial=0) > 1e-9
        if ramps.any():
            late = self.step_responses(min(round(10 * self.slowest_lag) + 2, 2000), delayed=False)
            gains[ramps] = (late[-1] - late[-2])[ramps]
        return gains, ramps

    @cached_property
    def relative_gains(self) -> Array:
        """Bristol's array, [CV, MV]; by the pseudo-inverse where the plant is not square."""
        gains = balanced(self.steady_gains[:, : len(self.scales.u)])[0]
        return np.asarray(gains * np.linalg.pinv(gains).T)


def _operating_point(model: Model, scales: Scales) -> Array:
    """Where it rests with its inputs at their nominal values. A linear model is given around that point."""
    point = model.nominal.copy()
    if not isinstance(model, LinearModel):
        unmeasured = np.full(model.layout.ny, np.nan)
        point[model.layout.x], _ = find_rest(model, scales, point, Biases.none(model), unmeasured)
    return point


def _poles(A: Matrix) -> tuple[Array, Array]:
    """In the order of the states; and which states are coupled to a pole that does not fade."""
    poles = np.array(A.diagonal(), dtype=complex)
    persistent = np.abs(poles) >= STABLE
    for group in groups(A):
        if len(group) > 1:
            poles[group] = np.linalg.eigvals(dense(A[group][:, group]))
            persistent[group] = np.abs(poles[group]).max() >= STABLE
    return poles, persistent


def balanced(gains: Array) -> tuple[Array, Array]:
    """A gain matrix with rows and columns of like size, and the factors that bring it back."""
    factors = np.ones(gains.shape)
    for axis in (1, 0, 1, 0):
        norms = np.linalg.norm(gains / factors, axis=axis, keepdims=True)
        factors = factors * np.where(norms > 1e-12, norms, 1)
    return gains / factors, factors
