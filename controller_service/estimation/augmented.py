"""The filter's own model: the plant's, with biases and the sensors' dead times added as states."""

import numpy as np
from scipy import sparse

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation.delay_lines import delay_lines
from controller_service.estimation.disturbances import Disturbances, FilterDefaults
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Matrix, Model, compact, dense
from controller_service.models.rest import find_rest
from controller_service.models.steady import SteadyState

MAX_UNCERTAIN = 1500


class AugmentedModel:
    """Equation 5. Its state s stacks the plant's states x, the biases b, the errors that fade from sensors after
    a mask, and past outputs on their way to a sensor. `inputs` always holds the MVs, DVs and parameters.

    The covariance covers only the `uncertain` states, which some noise can reach; the rest follow from the
    inputs alone. So a transfer matrix with thousands of states has a filter as small as its number of CVs.
    """

    def __init__(self, config: Config, model: Model, dynamics: Dynamics, defaults: FilterDefaults) -> None:
        self.model, self._dynamics = model, dynamics
        self.linear = isinstance(model, LinearModel)
        self.disturbances = Disturbances(config, dynamics, defaults)
        biases, cvs = self.disturbances.biases, config.cv.values()
        nx, nb = model.layout.nx, len(biases.size)

        # What the biases add to each part of the model. They are given without its delay lines.
        self._nx_undelayed = len(biases.state)
        self._on_inputs = biases.point[self._nx_undelayed :]
        self._on_point = np.vstack((self._pad(biases.point[: self._nx_undelayed]), self._on_inputs))
        self._on_state, self._on_output = compact(self._pad(biases.state)), biases.output
        self._biased_inputs, self._biased_states = bool(self._on_inputs.any()), bool(biases.state.any())
        self._bounded = bool(np.isfinite(biases.limits).any())

        self.lines = delay_lines([config.samples(cv.delay) for cv in cvs])
        self.delayed = len(self.lines.sources) > 0
        settle_lags = {i: cv.settle_lag for i, cv in enumerate(cvs) if cv.settle_lag}
        self._fades = np.exp([-config.sample_time / lag for lag in settle_lags.values()])

        # Where each part lies in s.
        self.x, self.b = slice(nx), slice(nx, nx + nb)
        self._errors = slice(self.b.stop, self.b.stop + len(settle_lags))
        self.past = slice(self._errors.stop, None)
        self.size = self._errors.stop + len(self.lines.sources)

        self._uncertain_x = self._reached_by_noise()
        self.uncertain = np.r_[self._uncertain_x, nx : self.size]
        if len(self.uncertain) > MAX_UNCERTAIN:
            raise InputError(
                f"estimator: the filter would have {len(self.uncertain)} states, and the limit is {MAX_UNCERTAIN}; "
                "use the default method and biases, no state_noise, and fewer samples of sensor delay"
            )
        # By CV: the place of its fading error among the uncertain states.
        self.fading = {cv: len(self._uncertain_x) + nb + i for i, cv in enumerate(settle_lags)}
        self.Q = self._process_noise()

        self._identity = np.eye(len(self.uncertain))
        self._same_as_plant = self.size == nx and not self.linear
        # The latest Jacobians. A linear model's never change.
        self._F: Array | None = None
        self._H: Array | None = None

    def point(self, s: Array, inputs: Array) -> Array:
        """The plant model's point, biases included."""
        if self._biased_inputs:
            inputs = inputs + self._on_inputs.dot(s[self.b])
        return np.concatenate((s[self.x], inputs))

    def offsets(self, s: Array) -> tuple[Array, Array]:
        """What the biases add to every new state, and to the CVs."""
        b = s[self.b]
        return self._on_state.dot(b), self._on_output.dot(b)

    def step(self, s: Array, before: Array, acting: Array) -> tuple[Array, Array]:
        """The next state, and the F of equation 6. `before` are the inputs with which the last output was read."""
        x, jacobian = self.model.step_jacobian(self.point(s, acting))
        if self._same_as_plant:
            return x, jacobian[:, self.x]
        new, H = s.copy(), None
        new[self.x] = x + self._on_state.dot(s[self.b]) if self._biased_states else x
        if self.fading:
            new[self._errors] *= self._fades
        if self.delayed:
            y, H = self._output(s, before)
            new[self.past] = np.concatenate((y, s[self.past]))[self.lines.sources]
        if self._F is None or not self.linear:
            self._F = self._transition(jacobian, H)
        return new, self._F

    def measure(self, s: Array, inputs: Array) -> tuple[Array, Array]:
        """What the sensors should read, and the H of equation 7."""
        y, H = self._output(s, inputs)
        if self.delayed:
            y = self.lines.sensors @ np.concatenate((y, s[self.past]))
            H = self.lines.sensors @ self._with_past(H)
        if self.fading:
            H, cvs = H.copy(), list(self.fading)
            y[cvs] += s[self._errors]
            H[cvs, list(self.fading.values())] = 1
        return y, H

    def bound(self, s: Array) -> None:
        """Bring the biases within their limits, in place."""
        if self._bounded:
            s[self.b] = np.clip(s[self.b], *self.disturbances.biases.limits)

    def start(self, inputs: Array, y: Array | None) -> tuple[Array, Array]:
        """A first state and covariance: at rest and reading y, or for None as the file gives the states."""
        model, biases, scales = self.model, self.disturbances.biases, self._dynamics.scales
        steady = self._dynamics.steady if self.linear else None
        s = np.zeros(self.size)
        point = model.without_delay_lines(np.r_[model.nominal[self.x], inputs])
        if y is not None:
            x, s[self.b] = find_rest(model.undelayed, scales, point, biases, y, steady)
            point[: len(x)] = x
        point += biases.point @ s[self.b]
        s[self.x] = model.with_delay_lines(point)[self.x]
        outputs, H = self._output(s, inputs)
        s[self.past] = outputs[self.lines.cvs]
        steady = steady or SteadyState(linearise(model.undelayed, point), scales)
        return s, self._first_covariance(point, steady, H)

    def translate(self, other: "AugmentedModel", theirs: Array, inputs: Array) -> Array:
        """Another filter's state as ours: our biases get the same effect at rest, and the states make way."""
        point = self.model.without_delay_lines(other.point(theirs, inputs))
        steady = SteadyState(linearise(self.model.undelayed, point), self._dynamics.scales)
        old_biases, new_biases = other.disturbances.biases, self.disturbances.biases
        old, new = old_biases.effects(steady), new_biases.effects(steady)
        given = np.r_[theirs[other.b] / old_biases.size, np.zeros(len(steady.leaks))]
        found = np.linalg.lstsq(new.seen, old.seen @ given, rcond=1e-10)[0]
        b = found[: len(new_biases.size)] * new_biases.size
        s: Array = np.r_[theirs[other.x], b, theirs[other.b.stop :]]
        s[: self._nx_undelayed] += new.states @ found - old.states @ given
        self.bound(s)
        return s

    def _output(self, s: Array, inputs: Array) -> tuple[Array, Array]:
        """The CVs now, before any sensor, and their Jacobian."""
        y, jacobian = self.model.output_jacobian(self.point(s, inputs))
        if self._same_as_plant:
            return y, jacobian[:, self.x]
        if self._H is None or not self.linear:
            self._H = self._by_uncertain(jacobian, self._on_output)
        return y + self._on_output.dot(s[self.b]), self._H

    def _transition(self, jacobian: Matrix, H: Array | None) -> Array:
        """The F of equation 6, from the plant's Jacobian and, for the sensors' delay lines, that of the CVs."""
        F, rows = self._identity.copy(), self._uncertain_x
        F[: len(rows)] = self._by_uncertain(jacobian[rows], dense(self._on_state[rows]))
        for i, fade in zip(self.fading.values(), self._fades, strict=True):
            F[i, i] = fade
        if H is not None:
            F[-len(self.lines.sources) :] = self._with_past(H)[self.lines.sources]
        return F

    def _by_uncertain(self, by_point: Matrix, by_biases: Array) -> Array:
        """A Jacobian by the plant's point and what the biases add to it, as one by the uncertain states."""
        nx, nb = len(self._uncertain_x), by_biases.shape[1]
        jacobian = np.zeros((len(by_biases), len(self.uncertain)))
        jacobian[:, :nx] = dense(by_point[:, self._uncertain_x])
        jacobian[:, nx : nx + nb] = by_point @ self._on_point + by_biases
        return jacobian

    def _with_past(self, H: Array) -> Array:
        """The Jacobian of the present CVs stacked on the past ones."""
        return np.vstack((H, self._identity[-len(self.lines.sources) :]))

    def _process_noise(self) -> Array:
        """The Q of equation 6. Sensors' errors and delay lines have none."""
        noise, rows = self.disturbances, self._uncertain_x
        x, b = slice(len(rows)), slice(len(rows), len(rows) + len(noise.drift))
        kicks = self._pad(noise.kicks)[rows]
        Q = np.zeros((len(self.uncertain), len(self.uncertain)))
        Q[x, x] = np.diag(self._pad(noise.state_noise)[rows] ** 2) + kicks @ noise.correlation @ kicks.T
        Q[b, b] = np.outer(noise.drift, noise.drift) * noise.correlation
        return Q

    def _first_covariance(self, point: Array, steady: SteadyState, H: Array) -> Array:
        """P = E E', where each column of E is one way in which the first state may be wrong."""
        biases, with_lines = self.disturbances.biases, self.model.with_delay_lines
        nb = len(biases.size)
        # A wrong bias or level has long been wrong, so the states are wrong along with it.
        states = biases.effects(steady).states
        states[:, nb:] *= 0.1  # a level, by a tenth of a span
        lasting = np.zeros((self.size, states.shape[1]))
        lasting[self.b, :nb] = np.diag(biases.size)
        for i, shift in enumerate(np.vstack((states, self._on_inputs @ lasting[self.b])).T):
            lasting[self.x, i] = (with_lines(point + shift) - with_lines(point))[self.x]
        # Each state may also be wrong by itself.
        alone = np.zeros(self.size)
        alone[: self._nx_undelayed] = self.disturbances.state_uncertainty
        E = np.hstack((lasting[self.uncertain], np.diag(alone[self.uncertain])))
        if self.delayed:
            E[-len(self.lines.cvs) :] = (H @ E)[self.lines.cvs]
        return np.asarray(E @ E.T)

    def _pad(self, undelayed: Array) -> Array:
        """Zeros for the plant's delay lines, below a vector or matrix for its other states."""
        zeros = np.zeros((self.model.layout.nx - len(undelayed), *undelayed.shape[1:]))
        return np.concatenate((undelayed, zeros))

    def _reached_by_noise(self) -> Array:
        """The plant's states that have noise, a bias or a level, and all that those feed."""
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
