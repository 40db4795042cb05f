"""What the target's unknowns do to the plant at rest. Everything here is in spans."""

import numpy as np

from controller_service.config import Config
from controller_service.models.dynamics import balanced
from controller_service.models.model import Array, dense
from controller_service.models.steady import SteadyState
from controller_service.models.transform import Transforms
from controller_service.mpc.demands import Demands

SHOWS = 0.01  # spans of a CV per span of a level


class TargetEquations:
    """Equation 4, in the unknowns q: the MVs' changes, and then the integrators' levels."""

    def __init__(self, config: Config, steady: SteadyState, demands: Demands) -> None:
        model, self.scales = steady.model, steady.scales
        self.nu = nu = model.layout.nu
        B, D = dense(model.F[:, model.layout.u]), dense(model.G[:, model.layout.u])
        effects = steady.effects(B * self.scales.u, D * self.scales.u)
        self.states, self.G = effects.states, effects.cvs  # their changes per unit of q
        self.movable = np.r_[demands.up + demands.down > 0, np.ones(len(steady.leaks), dtype=bool)]
        self.tracked = np.flatnonzero(demands.tracked)

        # Steady gains, [CV, MV]; a CV that ramps has none.
        shown = np.abs(self.G[:, nu:])  # [CV, level]
        self.gains = np.where((shown > SHOWS).any(axis=1, keepdims=True), 0.0, self.G[:, :nu])

        # The levels to balance. One that no CV under control shows is left to itself.
        shown = shown * demands.controlled[:, None]
        self.levels = np.flatnonzero((shown > SHOWS).any(axis=0))
        self.gauges = shown.argmax(axis=0)[self.levels]  # the CV that shows each of them most
        self.imbalances = effects.imbalances[self.levels]

        # The equalities E q = wanted: each level in balance, and then each setpoint met.
        equalities = np.vstack((self.imbalances, self.G[self.tracked])) * self.movable
        self.E, self.dependent = _without_weak_directions(equalities, config.tuning.max_condition)
        self.inverse = np.linalg.pinv(self.E, 1e-10)

        mvs, cvs = config.mv.values(), config.cv.values()
        cost = (np.array([cv.cost for cv in cvs]) * self.scales.y * demands.cv_on) @ self.G
        cost[:nu] += np.array([mv.cost for mv in mvs]) * self.scales.u
        self.cost = cost * self.movable
        self.priced = bool(self.cost.any())
        self.rests = Transforms(mvs).forward([np.nan if mv.rest is None else mv.rest for mv in mvs])
        self.resting_mvs = np.flatnonzero(np.isfinite(self.rests))


def _without_weak_directions(E: Array, max_condition: float) -> tuple[Array, bool]:
    """Directions that the MVs can hardly move are made immovable, so they are not chased. Also whether any were."""
    even, factors = balanced(E)
    U, s, Vt = np.linalg.svd(even, full_matrices=False)
    strong = s > s.max(initial=0) / max_condition
    full_rank = min(E.any(axis=0).sum(), E.any(axis=1).sum())
    if strong.sum() >= full_rank:
        return E, False
    return (U[:, strong] * s[strong]) @ Vt[strong] * factors, True
