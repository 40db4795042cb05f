"""The planner as a cycle sees it: it never raises, it falls back on its last plan, and it explains itself."""

import numpy as np

from controller_service.config import Config
from controller_service.models.model import ModelError
from controller_service.mpc.planner import Planner
from controller_service.mpc.qp import SolverError
from controller_service.supervision.conditions import Condition
from controller_service.supervision.explain import Explainer
from controller_service.supervision.record import Plan
from controller_service.supervision.stages import Inputs, Problem, Proposal


class Optimiser:
    def __init__(self, config: Config, planner: Planner) -> None:
        self._config, self._planner = config, planner
        self._explainer = Explainer(config)

    def idle(self) -> Proposal:
        """For a cycle without a plan. By the next one that could use the last plan, it may be hours old."""
        self._planner.last = None
        return Proposal({}, {})

    def propose(self, problem: Problem, inputs: Inputs) -> Proposal:
        config, asked = self._config, problem.asked
        self._planner.advance(inputs.samples)
        try:
            outcome = self._planner.plan(problem.estimate, asked.demands)
        except (SolverError, ModelError, ValueError, np.linalg.LinAlgError) as error:
            failure = Condition("solver_failed", detail=str(error))
            return Proposal(self._from_last_plan(inputs), {}, conditions=(*asked.conditions, failure))
        first = dict(zip(config.mv, outcome.u[0].tolist(), strict=True))
        targets = dict(zip(config.cv, outcome.y_target.tolist(), strict=True))
        targets.update(zip(config.mv, outcome.u_target.tolist(), strict=True))
        constraints, conditions = self._explainer.explain(outcome, asked, inputs)
        return Proposal(
            moves={name: first[name] for name in inputs.windows},
            targets=targets,
            constraints=constraints,
            plan=Plan(outcome.y, outcome.u, np.full(outcome.y.shape, asked.demands.setpoints)),
            solver=outcome.solver,
            outlook=outcome.outlook,
            conditions=asked.conditions + conditions,
        )

    def _from_last_plan(self, inputs: Inputs) -> dict[str, float]:
        if self._planner.last is None:
            return {}
        values = dict(zip(self._config.mv, self._planner.last[0].tolist(), strict=True))
        # An old plan knows nothing of this cycle's readbacks and limits.
        return {name: min(max(values[name], low), high) for name, (low, high) in inputs.windows.items()}
