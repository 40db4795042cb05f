"""One cycle's optimisation: predict, find the target, plan the moves."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Model
from controller_service.mpc.bounds import Bounds, MoveLimits, clip
from controller_service.mpc.costs import Costs
from controller_service.mpc.demands import Demands
from controller_service.mpc.dynamic_matrix import DynamicMatrix
from controller_service.mpc.moves import MoveProblem
from controller_service.mpc.plan_units import PlanUnits
from controller_service.mpc.prediction import Predictor
from controller_service.mpc.qp import SolverError, Solvers
from controller_service.mpc.target import TargetProblem, Targets
from controller_service.mpc.tuning import PlanDefaults, Tuning

if TYPE_CHECKING:
    from controller_service.mpc.nlp import NonlinearProblem


class Outlook(NamedTuple):
    """What the model says of the end of the horizon, in spans."""

    gains: Array  # [CV, MV]
    pending: Array  # how far each CV has yet to go with the MVs held


class Outcome(NamedTuple):
    """In engineering units. Row j holds the CVs j + 1 samples ahead, and the MVs that act until then."""

    u: Array
    y: Array
    u_target: Array  # for a finite horizon, where the plan ends
    y_target: Array
    targets: Targets | None
    outlook: Outlook
    solver: str
    failures: list[str]  # of solvers that were tried first


class Planner:
    def __init__(self, config: Config, model: Model, dynamics: Dynamics, defaults: PlanDefaults) -> None:
        self._config, self._options = config, config.tuning
        self._model, self._scales = model, dynamics.scales
        kind = config.tuning.prediction
        if kind == "nlp" and model.notices:
            raise InputError(
                f'tuning.prediction: "nlp" needs equations that can be traced. {model.notices[0]}'
            )
        if kind == "npl" and dynamics.unstable:
            raise InputError(
                'tuning.prediction: the free response of an unstable plant runs away from its tangent; use "nplpt"'
            )
        self.tuning = Tuning(config, dynamics, defaults)
        self.solvers = Solvers(config.tuning.solver)
        self._predictor = Predictor(model, dynamics, self.tuning, kind)
        self._units = PlanUnits(config, self._scales)
        self._iterates = kind in ("nplpt", "nlp")
        self._no_moves = np.zeros(self.tuning.unknowns)

        self.last: Array | None = None  # the MVs of the latest good plan, from this cycle on
        self._errors: list[float] = []  # the CVs' squared errors in the last cycles

        # These are built anew when the settings change.
        self._settings: list[bytes] = []
        self._costs: Costs
        self._move_limits: MoveLimits
        self._nlp: NonlinearProblem | None = None
        # And these when the dynamic matrix does too. A linear model's never does.
        self._matrix: DynamicMatrix | None = None
        self._target: TargetProblem | None = None
        self._moves: MoveProblem

    def plan(self, estimate: Estimate, demands: Demands) -> Outcome:
        """Raises SolverError or ModelError when there is no plan."""
        self.solvers.failures = []
        self._follow_settings(demands)
        units, bounds = self._units, self._move_limits.bounds(demands)
        if units.mvs or units.cvs:
            found = self._plan(estimate, units.demands(demands, estimate.y), units.bounds(bounds, demands))
            outcome = self._in_engineering_units(found, demands)
        else:
            outcome = self._plan(estimate, demands, bounds)
        self.last = outcome.u
        return outcome

    def advance(self, samples: int) -> None:
        """Let time pass for the last plan."""
        if self.last is not None:
            self.last = self.last[min(samples, len(self.last) - 1) :]

    def save(self) -> dict[str, Any]:
        return {"last": None if self.last is None else self.last.tolist(), "errors": list(self._errors)}

    def restore(self, saved: dict[str, Any] | None) -> None:
        self.last = np.array(saved["last"]) if saved and saved["last"] else None
        self._errors = list(saved["errors"]) if saved else []

    def _plan(self, estimate: Estimate, demands: Demands, bounds: Bounds) -> Outcome:
        """In the model's units. Only NPLPT and the NLP make more than one pass."""
        now, noise = estimate.y / self._scales.y, demands.cv_noise / self._scales.y
        z, by_nlp = self._first_guess(demands, bounds), False
        for iteration in range(self._iterations(estimate, demands)):
            prediction = self._predictor.predict(estimate, demands.dv_changes, z)
            self._follow_matrix(prediction.matrix, demands)
            targets = self._targets(estimate, demands, bounds)
            # The NLP's limits are soft. Its plan stands unless it crosses one, and NPLPT carries on if it does.
            if by_nlp and not self._moves.crosses(prediction, z, bounds.cv_path):
                break
            reference = targets.y if targets else self._setpoints(demands, bounds, now)
            guess, by_nlp = z, False
            z = self._moves.solve(self.solvers, prediction, now, reference, targets, bounds, noise)
            if iteration == 0:
                refined = self._refine(z, estimate, demands, reference, bounds)
                if refined is not None:
                    z, by_nlp = refined, True
            elif self._has_converged(z, guess):
                break

        u, y = self._mvs(z, demands, bounds), prediction.cvs(z) * self._scales.y
        return Outcome(
            u=u,
            y=y,
            u_target=demands.u + targets.u[-1] * self._scales.u if targets else u[-1],
            y_target=targets.y[-1] * self._scales.y if targets else y[-1],
            targets=targets,
            outlook=Outlook(prediction.matrix.final_gains, prediction.free[-1] - now),
            solver="ipopt" if by_nlp else self.solvers.used,
            failures=self.solvers.failures,
        )

    def _targets(self, estimate: Estimate, demands: Demands, bounds: Bounds) -> Targets | None:
        """A finite horizon has none."""
        if self._target is None:
            return None
        point = self._model.without_delay_lines(estimate.point)
        return self._target.solve(self.solvers, estimate, point, demands, bounds)

    def _setpoints(self, demands: Demands, bounds: Bounds, now: Array) -> Array:
        """What a finite horizon tracks, in spans. A CV without a setpoint is asked to stay where it is."""
        setpoints = demands.setpoints / self._scales.y
        return clip(np.where(np.isnan(setpoints), now, setpoints), bounds.cv_path)

    def _mvs(self, z: Array, demands: Demands, bounds: Bounds) -> Array:
        """Equation 11."""
        changes = self.tuning.basis.dot(z.reshape(-1, len(demands.u)))
        changes[0] = clip(changes[0], bounds.first)  # solvers keep limits only nearly
        return np.asarray(demands.u + changes * self._scales.u)

    def _in_engineering_units(self, outcome: Outcome, demands: Demands) -> Outcome:
        units, targets = self._units, outcome.targets
        if targets:
            targets = targets._replace(optimum=units.optimum(targets.optimum, demands))
        return outcome._replace(
            u=units.moves(outcome.u, demands),
            y=units.cvs.backward(outcome.y),
            u_target=units.mvs.backward(outcome.u_target),
            y_target=units.cvs.backward(outcome.y_target),
            targets=targets,
        )

    # Matrices are kept from cycle to cycle. All else that is asked goes into vectors.

    def _follow_settings(self, demands: Demands) -> None:
        shaping = (
            demands.cv_weights,
            demands.move_weights,
            demands.cv_on,
            demands.up,
            demands.down,
            demands.limited,
        )
        settings = [array.tobytes() for array in shaping]
        if settings == self._settings:
            return
        self._costs = Costs(self.tuning, demands)
        self._move_limits = MoveLimits(self.tuning, self._scales, demands)
        self._matrix = None
        if self._options.prediction == "nlp":
            from controller_service.mpc.nlp import NonlinearProblem  # CasADi is slow to load

            traced: Any = self._model
            self._nlp = NonlinearProblem(traced, self._scales, self._costs, self.solvers.time_limit)
        self._settings = settings

    def _follow_matrix(self, matrix: DynamicMatrix, demands: Demands) -> None:
        if matrix is self._matrix:
            return
        if self.tuning.infinite and matrix.steady:
            self._target = TargetProblem(self._config, matrix.steady, demands, self.tuning)
        self._moves = MoveProblem(self._costs, matrix, self._target.gains if self._target else None)
        self._matrix = matrix

    # For NPLPT and the NLP.

    def _first_guess(self, demands: Demands, bounds: Bounds) -> Array:
        """The last plan, as unknowns z."""
        if not self._iterates or self.last is None:
            return self._no_moves
        knots = self.last.take(self.tuning.knots - 1, axis=0, mode="clip")
        return clip((knots - demands.u) / self._scales.u, bounds.knots).ravel()

    def _iterations(self, estimate: Estimate, demands: Demands) -> int:
        """Near the setpoints, one linearisation along the last plan is enough."""
        if not self._iterates:
            return 1
        errors = ((demands.setpoints[0] - estimate.y) / self._scales.y)[demands.cv_on].tolist()
        total = sum(error * error for error in errors if not math.isnan(error))
        self._errors = [*self._errors, total][-self._options.error_window :]
        return self._options.max_iterations if sum(self._errors) >= self._options.error_threshold else 1

    def _has_converged(self, z: Array, guess: Array) -> bool:
        change = self.tuning.block_moves.dot(z - guess)
        return bool(change.dot(change) < self._options.move_threshold)

    def _refine(
        self, z: Array, estimate: Estimate, demands: Demands, reference: Array, bounds: Bounds
    ) -> Array | None:
        """From the QP's answer to the NLP's; None if there is none."""
        if self._nlp is None or demands.scheduled:  # the NLP's limits are constant
            return None
        x, now = estimate.point[self._model.layout.x], estimate.y / self._scales.y
        acting, seen = self._predictor.future_inputs(estimate, demands.dv_changes, None)
        low, high = bounds.cvs
        references = np.broadcast_to(reference, (self.tuning.samples, len(now)))
        known = [x, acting, seen, estimate.state_offset, estimate.output_offset, now, low, high, references]
        try:
            return self._nlp.solve(z, known, bounds)
        except SolverError as error:
            self.solvers.failures.append(str(error))
            return None
