"""The filter's own model: the plant's, with biases and the sensors' dead times added as states."""

import math

import numpy as np
from scipy import sparse

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation.disturbances import Disturbances, FilterDefaults
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Matrix, Model, compact, dense
from controller_service.models.rest import find_rest
from controller_service.models.steady import SteadyState

MAX_UNCERTAIN = 1500


class AugmentedModel:
    """Its state s stacks the plant's states x, the biases b, the errors that fade from sensors after a mask,
    and past outputs on their way to a sensor.

    The covariance covers only the `uncertain` states, which some noise can reach; the rest follow from the
    inputs alone. So a transfer matrix with thousands of states has a filter as small as its number of CVs.
    """

    def __init__(self, config: Config, model: Model, dynamics: Dynamics, defaults: FilterDefaults) -> None:
        self.model, self._dynamics, at = model, dynamics, model.layout
        self.linear = isinstance(model, LinearModel)
        self.disturbances = disturbances = Disturbances(config, dynamics, defaults)
        biases = disturbances.biases
        self._lasting, nb = len(biases.state), len(biases.size)
        self._on_point = np.insert(biases.point, [self._lasting] * (at.nx - self._lasting), 0, axis=0)
        self._on_state, self._on_output = compact(self._pad(biases.state)), biases.output
        self._on_inputs = self._on_point[at.nx :]
        self._bounded = bool(np.isfinite(biases.limits).any())

        delays = [config.samples(cv.delay) for cv in config.cv.values()]
        past = sum(map(math.ceil, delays))
        lags = {i: cv.settle_lag for i, cv in enumerate(config.cv.values()) if cv.settle_lag}
        self._fades = np.exp([-config.sample_time / lag for lag in lags.values()])
        self.x, self.b = at.x, slice(at.nx, at.nx + nb)
        self._errors = slice(self.b.stop, self.b.stop + len(lags))
        self.past, self.size = slice(self._errors.stop, None), self._errors.stop + past
        self._plant = self._reached()
        # By CV: the place of its fading error among the uncertain states.
        self.fading = {cv: len(self._plant) + nb + i for i, cv in enumerate(lags)}
        self.uncertain = np.r_[self._plant, at.nx : self.size]
        if len(self.uncertain) > MAX_UNCERTAIN:
            raise InputError(
                f"estimator: the filter would have {len(self.uncertain)} states, and the limit is {MAX_UNCERTAIN}; "
                "use the default method and biases, no state_noise, and fewer samples of sensor delay"
            )
        self.sensors, self.sources, self._owners = _delay_lines(delays)
        self.delayed = past > 0
        self._plain = not (self.linear or nb or lags or past)  # the states are the plant's alone

        quiet = np.zeros(len(lags) + past)
        noise = np.r_[self._pad(disturbances.state_noise)[self._plant], disturbances.drift, quiet]
        kicks = np.vstack((self._pad(disturbances.kicks)[self._plant], np.zeros((nb + len(quiet), nb))))
        self.Q = np.diag(noise**2) + kicks @ disturbances.correlation @ kicks.T
        drifts = slice(len(self._plant), len(self._plant) + nb)
        self.Q[drifts, drifts] = np.outer(disturbances.drift, disturbances.drift) * disturbances.correlation
        self._identity = np.eye(len(self.uncertain))
        self._constant: dict[str, Array] = {}

    def point(self, s: Array, inputs: Array) -> Array:
        """The plant model's point, biases included. `inputs` holds the MVs, DVs and parameters."""
        return np.concatenate((s[self.x], inputs if self._plain else inputs + self._on_inputs.dot(s[self.b])))

    def offsets(self, s: Array) -> tuple[Array, Array]:
        return self._on_state @ s[self.b], self._on_output @ s[self.b]

    def step(self, s: Array, before: Array, acting: Array) -> tuple[Array, Array]:
        """The next state, and its Jacobian. `before` are the inputs with which the last output was read."""
        x, jacobian = self.model.step_jacobian(self.point(s, acting))
        if self._plain:
            return x, jacobian[:, self.x]
        new = s.copy()
        new[self.x] = x + self._on_state @ s[self.b]
        if self.fading:
            new[self._errors] *= self._fades
        if self.delayed:
            y, slope = self._output(s, before)
            new[self.past] = np.concatenate((y, s[self.past]))[self.sources]
        F = self._constant.get("F")
        if F is None:
            F, n = self._identity.copy(), len(self._plant)
            F[:n] = self._slope(jacobian[self._plant], dense(self._on_state[self._plant]))
            for i, fade in zip(self.fading.values(), self._fades, strict=True):
                F[i, i] = fade
            if self.delayed:
                F[-len(self.sources) :] = self._with_past(slope)[self.sources]
            self._keep("F", F)
        return new, F

    def measure(self, s: Array, inputs: Array) -> tuple[Array, Array]:
        """What the sensors should read, and its Jacobian."""
        y, H = self._output(s, inputs)
        if self.delayed:
            y, H = self.sensors @ np.concatenate((y, s[self.past])), self.sensors @ self._with_past(H)
        if self.fading:
            H, cvs = H.copy(), list(self.fading)
            y[cvs] += s[self._errors]
            H[cvs, list(self.fading.values())] = 1
        return y, H

    def bound(self, s: Array) -> None:
        if self._bounded:
            s[self.b] = np.clip(s[self.b], *self.disturbances.biases.limits)

    def start(self, inputs: Array, y: Array | None) -> tuple[Array, Array]:
        """A first state and covariance: at rest and reading y, or as the file gives the states."""
        model, biases, scales = self.model, self.disturbances.biases, self._dynamics.scales
        core, s = model.undelayed, np.zeros(self.size)
        steady = self._dynamics.steady if self.linear else None
        v = model.without_delay_lines(np.r_[model.nominal[self.x], inputs])
        if y is not None:
            v[: self._lasting], s[self.b] = find_rest(core, scales, v, biases, y, steady)
        v += biases.point @ s[self.b]
        s[self.x] = model.with_delay_lines(v)[self.x]
        now, slope = self._output(s, inputs)
        s[self.past] = now[self._owners]

        # A wrong bias or level has long been wrong, so the states are wrong along with it.
        states = biases.effects(steady or SteadyState(linearise(core, v), scales))[0]
        spread = np.zeros((self.size, states.shape[1]))
        spread[self.b, : len(biases.size)] = np.diag(biases.size)
        states[:, len(biases.size) :] *= 0.1
        for i, shift in enumerate(np.vstack((states, self._on_inputs @ spread[self.b])).T):
            spread[self.x, i] = (model.with_delay_lines(v + shift) - model.with_delay_lines(v))[self.x]
        alone = np.zeros(self.size)
        alone[: self._lasting] = self.disturbances.state_uncertainty
        root = np.hstack((spread[self.uncertain], np.diag(alone[self.uncertain])))
        if self.delayed:
            root[-len(self._owners) :] = (slope @ root)[self._owners]
        return s, root @ root.T

    def translate(self, other: "AugmentedModel", theirs: Array, inputs: Array) -> Array:
        """Another filter's state as ours: our biases get the same effect at rest, and the states make way."""
        core, old, new = self.model.undelayed, other.disturbances.biases, self.disturbances.biases
        steady = SteadyState(
            linearise(core, self.model.without_delay_lines(other.point(theirs, inputs))),
            self._dynamics.scales,
        )
        (old_states, old_effects), (states, effects) = old.effects(steady), new.effects(steady)
        given = np.r_[theirs[other.b] / old.size, np.zeros(len(steady.leaks))]
        found = np.linalg.lstsq(effects, old_effects @ given, rcond=1e-10)[0]
        s = np.r_[theirs[other.x], found[: len(new.size)] * new.size, theirs[other.b.stop :]]
        s[: self._lasting] += states @ found - old_states @ given
        self.bound(s)
        return np.asarray(s)

    def _output(self, s: Array, inputs: Array) -> tuple[Array, Array]:
        y, jacobian = self.model.output_jacobian(self.point(s, inputs))
        if self._plain:
            return y, jacobian[:, self.x]
        H = self._constant.get("H")
        if H is None:
            H = self._keep("H", self._slope(jacobian, self._on_output))
        return y + self._on_output @ s[self.b], H

    def _slope(self, jacobian: Matrix, added: Array) -> Array:
        """A Jacobian by the plant's point, turned into one by the uncertain states."""
        slope, n = np.zeros((len(added), len(self.uncertain))), len(self._plant)
        slope[:, :n] = dense(jacobian[:, self._plant])
        slope[:, n : n + added.shape[1]] = jacobian @ self._on_point + added
        return slope

    def _with_past(self, slope: Array) -> Array:
        return np.vstack((slope, self._identity[-len(self.sources) :]))

    def _keep(self, name: str, jacobian: Array) -> Array:
        if self.linear:
            self._constant[name] = jacobian
        return jacobian

    def _pad(self, lasting: Array) -> Array:
        """Zeros for the delay lines, below a vector or matrix for the other states."""
        return np.concatenate((lasting, np.zeros((self.model.layout.nx - len(lasting), *lasting.shape[1:]))))

    def _reached(self) -> Array:
        if not isinstance(self.model, LinearModel):
            return np.arange(self.model.layout.nx)
        disturbances, links = self.disturbances, abs(sparse.csr_array(self.model.F))
        noisy = disturbances.state_noise + disturbances.state_uncertainty > 0
        directions = np.hstack((disturbances.biases.state, self._dynamics.steady.R))
        directions = np.abs(directions / self._dynamics.scales.x[:, None])
        noisy |= (directions > 1e-12 * directions.max(axis=0, initial=0)).any(axis=1)
        reached = np.r_[self._pad(noisy), self._on_inputs.any(axis=1)] > 0
        while (new := (links @ reached > 0) & ~reached[self.x]).any():
            reached[self.x] |= new
        return np.flatnonzero(reached[self.x])


def _delay_lines(delays: list[float]) -> tuple[Array, Array, Array]:
    """On the present outputs stacked on the past ones: what each sensor reads, by interpolation; where each
    past output comes from in a step; and which CV it belongs to.
    """
    ny = len(delays)
    sources: list[int] = []
    owners: list[int] = []
    sensors = np.zeros((ny, ny + sum(map(math.ceil, delays))))
    for row, delay in enumerate(delays):
        line = [row, *range(ny + len(sources), ny + len(sources) + math.ceil(delay))]
        sources += line[:-1]
        owners += [row] * (len(line) - 1)
        sensors[row, line[int(delay)]] = 1 - delay % 1
        sensors[row, line[-1]] += delay % 1
    return sensors, np.array(sources, dtype=int), np.array(owners, dtype=int)
