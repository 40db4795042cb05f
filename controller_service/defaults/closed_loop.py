"""The closed loop while no limit is in play, which is linear. Everything here is in spans and samples.

An upset d on the readings gives the innovations e = (I + O K)^-1 d, whatever the planner does. The CVs are then
y = (I + Y K) e and the MVs u = U K e. Only the filter's gain K changes with its speed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_triangular

from controller_service.config import Config
from controller_service.estimation import kalman
from controller_service.estimation.augmented import AugmentedModel
from controller_service.estimation.estimator import checked
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, dense
from controller_service.mpc.demands import Demands
from controller_service.mpc.planner import Planner
from controller_service.mpc.tuning import PlanDefaults

MOST_STATES = 400  # beyond which the analysis would delay a start
PROBE = 1e-3  # of each state's size
MODEL_ERRORS = (1.3, 0.7)  # factors on all gains and dead times at once


class Margins(NamedTuple):
    """Per CV, for upsets and noise on that CV."""

    sensitivity: Array  # the peak of its own
    fragility: Array  # how far errors in the model take its loop towards instability, which is at 1
    moves: Array  # the standard deviation of the MVs' moves, over that of the noise: [MV, CV]
    swings: Array  # likewise of their values
    peak: float  # of the sensitivity in the worst direction
    worst_fragility: float


def can_analyse(config: Config, system: AugmentedModel) -> bool:
    return config.estimator.method == "augmented" and system.size <= MOST_STATES and bool(config.setpoint_cvs)


class ClosedLoop:
    def __init__(
        self, config: Config, dynamics: Dynamics, planning: PlanDefaults, system: AugmentedModel
    ) -> None:
        """`system` is built on the model's tangent."""
        self._dynamics, self._system = dynamics, system
        tangent, cvs = dynamics.tangent, config.cv.values()
        layout, spans = tangent.layout, dynamics.scales.y[:, None]
        self.tracked = np.array([cv.setpoint is not None for cv in cvs])
        self._inputs = tangent.nominal[layout.nx :]
        self._planner = Planner(_without_economics(config), tangent, dynamics, planning._replace(buffers={}))
        self._demands = self._unlimited(config)

        # The loop without corrections: w+ = A w and y = C w, where w stacks the filter's state and the last MVs.
        s = np.r_[tangent.nominal[layout.x], np.zeros(system.size - layout.nx)]
        sizes = self._state_sizes()
        self._A, self._C = self._probe(np.r_[s, tangent.nominal[layout.u]], sizes)

        # The filter: the F, H and r of equations 6 and 7 in docs/methods.md.
        self._sizes = sizes[system.uncertain]
        _, F = system.step(s, self._inputs, self._inputs)
        _, H = system.measure(s, self._inputs)
        self._F, self._H = F * self._sizes / self._sizes[:, None], H * self._sizes / spans
        # A reading that comes once in n samples tells as much as one with n times the variance.
        rarity = [max(1, config.samples(cv.interval or 0)) if cv.measured else 1e12 for cv in cvs]
        self._r = np.array([(cv.noise_level / cv.scale) ** 2 for cv in cvs]) * rarity

        # Y, U and O at each frequency.
        resonances = np.angle(dynamics.poles[dynamics.poles.imag > 0])
        sweep = np.geomspace(0.02 / self._planner.tuning.samples, np.pi, 160)
        self._omega = np.sort(np.r_[sweep, resonances])
        z = np.exp(1j * self._omega)[:, None, None]
        last_mvs = np.eye(len(self._A))[-layout.nu :]
        both = _frequency_response(self._A, self._A[:, system.uncertain], np.vstack((self._C, last_mvs)), z)
        self._Y, self._U = both[:, : layout.ny], z * both[:, layout.ny :]
        self._O = _frequency_response(self._F, self._F, self._H, z)
        self._errors = _model_errors(config, dynamics, z)

    def gain(self, system: AugmentedModel) -> Array:
        """K, for the same filter with other noises."""
        return kalman.steady_gain(self._F, self._H, system.Q / self._sizes / self._sizes[:, None], self._r)

    def margins(self, K: Array) -> Margins:
        identity, omega = np.eye(len(self._r)), self._omega
        innovations = np.linalg.inv(identity + self._O @ K)
        S, mvs = (identity + self._Y @ K) @ innovations, self._U @ K @ innovations
        seen = S * self.tracked[:, None] * self.tracked
        # A model error E closes a second loop, E u, which is stable if its eigenvalues stay left of 1.
        loops = np.array([error @ mvs for error in self._errors])
        power = np.abs(mvs) ** 2 / np.pi
        return Margins(
            sensitivity=np.abs(np.diagonal(S, axis1=1, axis2=2)).max(axis=0),
            fragility=np.diagonal(loops, axis1=2, axis2=3).real.max(axis=(0, 1)),
            moves=np.sqrt(np.trapezoid(power * (2 - 2 * np.cos(omega))[:, None, None], omega, axis=0)),
            swings=np.sqrt(np.trapezoid(power, omega, axis=0)),
            peak=float(np.linalg.svd(seen, compute_uv=False).max()),
            worst_fragility=float(np.linalg.eigvals(loops).real.max()),
        )

    def load_responses(self, K: Array, samples: int) -> Array:
        """The CVs after an unmeasured step of one span in each MV, indexed [sample, CV, MV]."""
        upsets = self._dynamics.step_responses(samples)[:, :, : len(self._dynamics.scales.u)]
        mvs = upsets.shape[2]
        estimate, w = np.zeros((len(self._F), mvs)), np.zeros((len(self._A), mvs))
        y = np.empty(upsets.shape)
        for k, upset in enumerate(upsets):
            innovation = upset - self._H @ estimate
            y[k] = self._C @ w + innovation
            w[self._system.uncertain] += K @ innovation
            estimate, w = self._F @ (estimate + K @ innovation), self._A @ w
        return y

    def _state_sizes(self) -> Array:
        """The typical size of each part of w."""
        system, scales, tangent = self._system, self._dynamics.scales, self._dynamics.tangent
        delay_lines = np.full(tangent.layout.nx - tangent.nx_undelayed, scales.u.min())
        sensors = np.full(system.size - system.b.stop, scales.y.min())
        return np.asarray(np.r_[scales.x, delay_lines, 100 * system.disturbances.drift, sensors, scales.u])

    def _probe(self, w: Array, sizes: Array) -> tuple[Array, Array]:
        """A and C, by nudging each state and running the planner itself."""
        base, spans = self._cycle(w), self._dynamics.scales.y
        slopes = np.array([self._cycle(w + PROBE * step) - base for step in np.diag(sizes)]).T / PROBE
        return slopes[: len(w)] / sizes[:, None], slopes[len(w) :] / spans[:, None]

    def _cycle(self, w: Array) -> Array:
        """From a corrected state: the next predicted one, and what the sensors should read of this one."""
        system, nu = self._system, len(self._demands.u)
        s, before = w[:-nu], np.r_[w[-nu:], self._inputs[nu:]]
        point = system.point(s, before)
        estimate = checked(point, system.model.output(point), *system.offsets(s))
        u = self._planner.plan(estimate, self._demands._replace(u=w[-nu:])).u[0]
        next_s, _ = system.step(s, before, np.r_[u, before[nu:]])
        sensed, _ = system.measure(s, before)
        return np.concatenate((next_s, u, sensed))

    def _unlimited(self, config: Config) -> Demands:
        tuning, tangent = self._planner.tuning, self._dynamics.tangent
        nu, ny = len(config.mv), len(config.cv)
        return Demands(
            u=tangent.nominal[tangent.layout.u],
            mv_low=np.full(nu, -np.inf),
            mv_high=np.full(nu, np.inf),
            down=np.full(nu, np.inf),
            up=np.full(nu, np.inf),
            readback_gap=np.zeros(nu),
            move_weights=tuning.move_weights,
            unpriced=None,
            cv_low=np.full(ny, -np.inf),
            cv_high=np.full(ny, np.inf),
            cv_weights=tuning.cv_weights,
            cv_on=self.tracked,
            cv_noise=np.zeros(ny),
            setpoints=np.where(self.tracked, tangent.output(tangent.nominal), np.nan)[None],
            dv_changes=None,
        )


def _model_errors(config: Config, dynamics: Dynamics, z: Array) -> list[Array]:
    """Plants that differ from the model, less the model: [frequency, CV, MV] for each."""
    layout, scales = dynamics.tangent.layout, dynamics.scales
    F, G = dense(dynamics.tangent.F), dense(dynamics.tangent.G)
    A, B, C, D = F[:, layout.x], F[:, layout.u], G[:, layout.x], G[:, layout.u]
    sensor_delays = np.array([[config.samples(cv.delay)] for cv in config.cv.values()])
    model = _frequency_response(A, B, C, z) + D / z
    model *= z**-sensor_delays * scales.u / scales.y[:, None]
    dead_times = dynamics.dead_times + sensor_delays + 0.5
    errors = [model * (k * z ** (-(k - 1) * dead_times) - 1) for k in MODEL_ERRORS]
    valve_lag = model * (1 / z - 1)  # which models often leave out
    return [*errors, valve_lag]


def _without_economics(config: Config) -> Config:
    """A cost only ever leads to a limit. And a tangent has one kind of prediction, and no transforms."""
    plain = {"cost": 0.0, "transform": None}
    tables = {
        "mv": {name: mv.model_copy(update=plain) for name, mv in config.mv.items()},
        "cv": {name: cv.model_copy(update=plain) for name, cv in config.cv.items()},
        "tuning": config.tuning.model_copy(update={"prediction": "fixed"}),
    }
    return config.model_copy(update=tables)


def _frequency_response(A: Array, B: Array, C: Array, z: Array) -> Array:
    """C (zI - A)^-1 B, indexed [frequency, output, input]."""
    if len(A) <= 20:
        return np.asarray(C @ np.linalg.solve(z * np.eye(len(A)) - A, B))
    T, Z = schur(A, output="complex")
    B, C, identity = Z.conj().T @ B, C @ Z, np.eye(len(A))
    return np.array([C @ solve_triangular(each * identity - T, B, check_finite=False) for each in z.ravel()])
