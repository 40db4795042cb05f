"""A model's character at its operating point. Every default in the tuning is derived from this."""

import math
from functools import cached_property

import numpy as np

from controller_service.config import Config
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Model, dense
from controller_service.models.rest import Biases, find_rest
from controller_service.models.steady import Scales, SteadyState, groups

STABLE = 1 - 1e-6  # a pole beyond this radius is integrating or unstable
WINDOW = 40  # samples in which a response is judged


class Dynamics:
    def __init__(self, config: Config, model: Model) -> None:
        at = model.layout
        self.input_spans = np.array(
            [variable.scale for variable in (*config.mv.values(), *config.dv.values())]
        )
        mv_spans, cv_spans = self.input_spans[: at.nu], np.array([cv.scale for cv in config.cv.values()])

        v = model.nominal.copy()
        guess = np.abs(model.without_delay_lines(v)[: model.undelayed.layout.nx])
        guess[guess == 0] = 1
        if not isinstance(model, LinearModel):
            unmeasured = np.full(at.ny, np.nan)
            v[at.x] = find_rest(model, Scales(guess, mv_spans, cv_spans), v, Biases.none(model), unmeasured)[
                0
            ]
        self.tangent = linearise(model, v)
        core = self.tangent.undelayed

        A = core.F[:, core.layout.x]
        diagonal = A.diagonal()
        self.poles = np.array(diagonal, dtype=complex)  # in the order of the states
        self.persistent = np.abs(diagonal) >= STABLE  # the states that take part in a mode that does not fade
        for group in groups(A):
            if len(group) > 1:
                self.poles[group] = np.linalg.eigvals(dense(A[group][:, group]))
                self.persistent[group] = np.abs(self.poles[group]).max() >= STABLE
        radii = np.abs(self.poles)
        self.growth = math.log(radii.max(initial=1))  # per sample
        self.unstable = self.growth > 1e-6
        self.slowest_lag = -1 / math.log(radii[radii < STABLE].max(initial=0.1))  # in samples
        self.window = max(2, min(WINDOW, round(1 / self.growth))) if self.unstable else WINDOW

        reach = core.step_response(self.window, self.span_steps(core))[1]
        self.scales = Scales(np.where(reach > 1e-9 * guess, reach, guess), mv_spans, cv_spans)
        self.steady = SteadyState(core, self.scales, separable=True)

        responses = self.step_responses(self.tangent.longest_delay + self.window)
        sizes = np.abs(responses)
        moved = sizes > 1e-9 * sizes.max(axis=0)
        self.reaches = moved.any(axis=0)  # [CV, MV or DV]
        self.acts = self.reaches[:, : at.nu]
        self.dead_times = moved[:, :, : at.nu].argmax(axis=0)  # whole samples without any response, [CV, MV]
        # Per CV, in spans: the most that a step of one span in any input changes it within a sample.
        self.steepest = np.abs(np.diff(responses, axis=0, prepend=0)).max(axis=(0, 2))

    @cached_property
    def effective_dead_times(self) -> Array:
        """Per CV, the most samples that pass before an MV moves it the right way. Feedback cannot be quicker."""
        if self.unstable:
            return np.asarray(self.dead_times.max(axis=1))
        samples = min(self.window + round(3 * self.slowest_lag), 300)
        steps = self.step_responses(samples, delayed=False)[:, :, : len(self.scales.u)]
        # The wrong way counts only where it is large beside the CV's strongest response.
        wrong = steps * np.sign(steps[-1]) < -0.03 * np.abs(steps[: self.window]).max(axis=(0, 2))[:, None]
        inverse = wrong.any(axis=0) * (samples - wrong[::-1].argmax(axis=0))
        return np.asarray((self.dead_times + inverse).max(axis=1))

    def span_steps(self, model: Model) -> Array:
        """A column per MV and DV that steps it by one span."""
        at = model.layout
        steps = np.zeros((len(model.nominal), len(self.input_spans)))
        steps[at.u.start : at.d.stop] = np.diag(self.input_spans)
        return steps

    def step_responses(self, samples: int, delayed: bool = True) -> Array:
        """In spans per span, indexed [sample - 1, CV, MV or DV]."""
        model = self.tangent if delayed else self.tangent.undelayed
        return model.step_response(samples, self.span_steps(model))[0] / self.scales.y[:, None]

    @property
    def steady_gains(self) -> Array:
        """In spans per span, [CV, MV or DV]. Those of an integrating CV are per sample."""
        return self.gains[0]

    @property
    def integrating(self) -> Array:
        """Per CV: it ramps after a step."""
        return self.gains[1]

    @cached_property
    def gains(self) -> tuple[Array, Array]:
        core, steady = self.steady.model, self.steady
        steps, ny = self.span_steps(core), core.layout.ny
        n = steps.shape[1]
        effects = steady.effects(dense(core.F @ steps), dense(core.G @ steps))[1]
        levels, imbalance, fades = effects[:ny, n:], effects[ny:, :n], steady.leaks > 1 - STABLE
        gains = effects[:ny, :n] + levels[:, fades] @ (imbalance[fades] / steady.leaks[fades, None])
        ramps = np.abs(levels[:, ~fades]).max(axis=1, initial=0) > 1e-9
        if ramps.any():
            late = self.step_responses(min(round(10 * self.slowest_lag) + 2, 2000), delayed=False)
            gains[ramps] = (late[-1] - late[-2])[ramps]
        return gains, ramps

    @cached_property
    def relative_gains(self) -> Array:
        """Bristol's array, [CV, MV]; by the pseudo-inverse where the plant is not square."""
        gains = balanced(self.steady_gains[:, : len(self.scales.u)])[0]
        return np.asarray(gains * np.linalg.pinv(gains).T)


def balanced(gains: Array) -> tuple[Array, Array]:
    """A gain matrix with rows and columns of like size, and the factors that bring it back."""
    factors = np.ones(gains.shape)
    for axis in (1, 0, 1, 0):
        norms = np.linalg.norm(gains / factors, axis=axis, keepdims=True)
        factors = factors * np.where(norms > 1e-12, norms, 1)
    return gains / factors, factors
