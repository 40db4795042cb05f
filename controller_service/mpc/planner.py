"""One cycle's optimisation: linearise, find the target, plan the moves."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Model
from controller_service.mpc.costs import Costs
from controller_service.mpc.demands import Bounds, Demands, clip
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
        self._config, self._options, self._model, self._scales = config, config.tuning, model, dynamics.scales
        if self._options.prediction == "nlp" and model.notices:
            raise InputError(
                f'tuning.prediction: "nlp" needs equations that can be traced. {model.notices[0]}'
            )
        if self._options.prediction == "npl" and dynamics.unstable:
            raise InputError(
                'tuning.prediction: the free response of an unstable plant runs away from its tangent; use "nplpt"'
            )
        self.tuning = Tuning(config, dynamics, defaults)
        self.solvers = Solvers(self._options.solver)
        self._predictor = Predictor(model, dynamics, self.tuning, self._options.prediction)
        self._units = PlanUnits(config, self._scales)
        self._iterates = self._options.prediction in ("nplpt", "nlp")
        self._times = np.r_[1, self.tuning.knots][:, None].astype(float)
        self._no_moves = np.zeros(len(self.tuning.blocks) * model.layout.nu)

        self.last: Array | None = None  # the MVs of the latest good plan, from this cycle on
        self._errors: list[float] = []
        # Built for these settings, and for this response.
        self._settings = b""
        self._response: DynamicMatrix | None = None
        self._costs: Costs
        self._moves: MoveProblem
        self._target: TargetProblem | None
        self._nlp: NonlinearProblem | None

    def advance(self, samples: int) -> None:
        """Let time pass for the last plan."""
        if self.last is not None:
            self.last = self.last[min(samples, len(self.last) - 1) :]

    def plan(self, estimate: Estimate, demands: Demands) -> Outcome:
        """Raises SolverError or ModelError when there is no plan."""
        units, bounds = self._units, Bounds.of(demands, self._scales, self._times)
        if units.mvs or units.cvs:
            found = self._plan(estimate, units.demands(demands, estimate.y), units.bounds(bounds, demands))
            outcome = self._in_engineering_units(found, demands)
        else:
            outcome = self._plan(estimate, demands, bounds)
        self.last = outcome.u
        return outcome

    def _in_engineering_units(self, outcome: Outcome, demands: Demands) -> Outcome:
        units, targets = self._units, outcome.targets
        return outcome._replace(
            u=units.moves(outcome.u, demands),
            y=units.cvs.backward(outcome.y),
            u_target=units.mvs.backward(outcome.u_target),
            y_target=units.cvs.backward(outcome.y_target),
            targets=targets and targets._replace(optimum=units.optimum(targets.optimum, demands)),
        )

    def _plan(self, estimate: Estimate, demands: Demands, bounds: Bounds) -> Outcome:
        """In the model's units."""
        scales, solvers = self._scales, self.solvers
        solvers.failures = []
        self._adopt(demands)
        z, solver, now = self._guess(demands, bounds), "", estimate.y / scales.y

        for iteration in range(self._iterations(estimate, demands)):
            forecast = self._predictor.forecast(estimate, demands.dv_changes, z)
            self._build(forecast.response, demands)
            targets, reference = self._aim(estimate, demands, bounds, now)
            if solver and not self._moves.crosses(forecast, z, bounds.cv_path):
                break  # the NLP's answer needed only its prediction
            solver, guess = (
                "",
                z,
            )  # the NLP's limits are soft, so NPLPT carries on from a plan that crosses one
            z = self._moves.solve(
                solvers, forecast, now, reference, targets, bounds, demands.cv_noise / scales.y
            )
            if self._nlp and iteration == 0 and not demands.scheduled:  # the NLP's limits are constant
                z, solver = self._refine(self._nlp, z, estimate, demands, reference, bounds)
            elif iteration and self._costs.squared_moves(z - guess) < self._options.move_threshold:
                break

        changes = self.tuning.basis.dot(z.reshape(-1, len(demands.u)))
        changes[0] = clip(changes[0], bounds.first)  # solvers keep limits only nearly
        u = demands.u + changes * scales.u
        y = (forecast.y + forecast.response.effect(z).reshape(forecast.y.shape)) * scales.y
        ends = (demands.u + targets.u[-1] * scales.u, targets.y[-1] * scales.y) if targets else (u[-1], y[-1])
        outlook = Outlook(forecast.response.steps()[-1], forecast.y[-1] - now)
        return Outcome(u, y, *ends, targets, outlook, solver or solvers.used, solvers.failures)

    def save(self) -> dict[str, Any]:
        return {"last": None if self.last is None else self.last.tolist(), "errors": list(self._errors)}

    def restore(self, saved: dict[str, Any] | None) -> None:
        self.last = np.array(saved["last"]) if saved and saved["last"] else None
        self._errors = list(saved["errors"]) if saved else []

    def _adopt(self, demands: Demands) -> None:
        """Whatever shapes a matrix is compared with the last cycle's; the rest goes into vectors."""
        shaping = (demands.cv_weights, demands.move_weights, demands.cv_on, demands.up, demands.down)
        settings = b"".join(map(np.ndarray.tobytes, (*shaping, demands.limited)))
        if settings != self._settings:
            self._costs, self._nlp, self._response = Costs(self.tuning, demands), None, None
            if self._options.prediction == "nlp":
                from controller_service.mpc.nlp import NonlinearProblem

                traced: Any = self._model
                self._nlp = NonlinearProblem(traced, self._scales, self._costs, self.solvers.time_limit)
            self._settings = settings

    def _build(self, response: DynamicMatrix, demands: Demands) -> None:
        if response is not self._response:
            steady = response.steady if self.tuning.infinite else None
            self._target = TargetProblem(self._config, steady, demands, self.tuning) if steady else None
            self._moves = MoveProblem(self._costs, response, self._target.gains if self._target else None)
            self._response = response

    def _aim(
        self, estimate: Estimate, demands: Demands, bounds: Bounds, now: Array
    ) -> tuple[Targets | None, Array]:
        """The targets, and what the CVs' errors are measured from."""
        if self._target:
            targets = self._target.solve(
                self.solvers, estimate, self._model.without_delay_lines(estimate.point), demands, bounds
            )
            return targets, targets.y
        # A finite horizon tracks the setpoints themselves. A CV without one is asked to stay where it is.
        setpoints = demands.setpoints / self._scales.y
        return None, clip(np.where(np.isnan(setpoints), now, setpoints), bounds.cv_path)

    def _guess(self, demands: Demands, bounds: Bounds) -> Array:
        if not self._iterates or self.last is None:
            return self._no_moves
        knots = self.last.take(self.tuning.knots - 1, axis=0, mode="clip")
        return clip((knots - demands.u) / self._scales.u, bounds.knots).ravel()

    def _iterations(self, estimate: Estimate, demands: Demands) -> int:
        """Near the setpoints, one linearisation along the last plan is enough."""
        if not self._iterates:
            return 1
        errors = ((demands.setpoints[0] - estimate.y) / self._scales.y)[demands.cv_on].tolist()
        total = sum(error * error for error in errors if error == error)
        self._errors = [*self._errors, total][-self._options.error_window :]
        return self._options.max_iterations if sum(self._errors) >= self._options.error_threshold else 1

    def _refine(
        self,
        nlp: "NonlinearProblem",
        z: Array,
        estimate: Estimate,
        demands: Demands,
        reference: Array,
        bounds: Bounds,
    ) -> tuple[Array, str]:
        """From the QP's answer to the NLP's. If that fails, the iterations of NPLPT carry on."""
        arguments = self._predictor.arguments(estimate, demands.dv_changes, self._no_moves)
        references = np.broadcast_to(reference, (self.tuning.samples, len(estimate.y)))
        known = [*arguments, estimate.output_offset, estimate.y / self._scales.y, *bounds.cvs, references]
        try:
            return nlp.solve(z, known, bounds), "ipopt"
        except SolverError as error:
            self.solvers.failures.append(str(error))
            return z, ""
