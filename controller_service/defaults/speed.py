"""Choosing the filter's speed: as quick as the closed loop's margins allow."""

import numpy as np

from controller_service.config import Config
from controller_service.defaults.closed_loop import ClosedLoop, Margins, can_analyse
from controller_service.defaults.reaction import pi_gains, runs_away
from controller_service.errors import InputError
from controller_service.estimation.augmented import AugmentedModel
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.mpc.qp import SolverError
from controller_service.mpc.tuning import PlanDefaults

SENSITIVITY = 1.85  # the peak for each CV, unless the file gives one
IN_ALL = 1.06  # times the highest of those, in the worst direction
FRAGILITY = 0.7
SWING = 0.03  # of an MV's span: the standard deviation that one sensor's noise may cause
NOISE_SHARE = 0.8  # of the moves that noise causes under PI
MOST_UNCERTAIN = 80  # states of the filter, beyond which the search would delay a start
RANGE = 40  # the search multiplies or divides each CV's drift by at most this


def quickest_filter(
    config: Config, dynamics: Dynamics, planning: PlanDefaults, filtering: FilterDefaults, every_cv: bool
) -> FilterDefaults:
    """For `every_cv` that has a loop to analyse, or only for those with a `peak_sensitivity`."""
    cvs = config.cv.values()
    asked = np.array([cv.peak_sensitivity is not None for cv in cvs])
    if not (every_cv or asked.any()):
        return filtering
    # Where there is no loop to analyse, a rule of thumb stands in for the search.
    targets = np.array([cv.peak_sensitivity or SENSITIVITY for cv in cvs])
    filtering = filtering._replace(wander=filtering.wander * ((targets - 1) / (SENSITIVITY - 1)) ** 2)
    system = AugmentedModel(config, dynamics.tangent, dynamics, filtering)
    _check_asked(config, dynamics, system)
    looped = np.array([cv.setpoint is not None and cv.measured and not cv.interval for cv in cvs])
    free = looped & system.disturbances.adjustable & (asked | every_cv)
    if not (free.any() and can_analyse(config, system) and len(system.uncertain) <= MOST_UNCERTAIN):
        return filtering
    try:
        search = _Search(config, dynamics, ClosedLoop(config, dynamics, planning, system), filtering, free)
        factors = search.one_by_one(targets, asked)
        return search.scaled(search.together(factors, targets.max(), bool(asked.any())))
    except (SolverError, np.linalg.LinAlgError):
        return filtering


class _Search:
    """For the factor on each free CV's drift."""

    def __init__(
        self, config: Config, dynamics: Dynamics, loop: ClosedLoop, first: FilterDefaults, free: Array
    ) -> None:
        self._config, self._dynamics, self._loop = config, dynamics, loop
        self._first, self._free = first, free

    def scaled(self, factors: Array) -> FilterDefaults:
        return self._first._replace(wander=self._first.wander * np.where(self._free, factors, 1))

    def one_by_one(self, targets: Array, asked: Array) -> Array:
        """A bisection for all the CVs at once. One that `asked` for its sensitivity is held to nothing else."""
        config = self._config
        noise = np.array([cv.noise_level / cv.scale for cv in config.cv.values()])
        # A PI loop's move carries the noise of two readings.
        most_moves = NOISE_SHARE * np.sqrt(2) * pi_gains(config, self._dynamics)
        factors, step = np.ones(len(targets)), float(RANGE)
        for _ in range(7):
            found, step = self._margins(factors), step**0.5
            quiet = np.linalg.norm(found.moves, axis=0) <= most_moves
            calm = found.swings.max(axis=0) * noise <= SWING
            holds = (found.sensitivity <= targets) & (asked | (quiet & calm & (found.fragility <= FRAGILITY)))
            factors = np.where(holds, factors * step, factors / step)
        return np.asarray(factors / step)

    def together(self, factors: Array, target: float, asked: bool) -> Array:
        """Loops that interact may need more room than each alone."""
        if (self._free != self._loop.tracked).any():  # the others may be the cause
            return factors
        for attempt in range(12):
            found = self._margins(factors)
            # Past a fifth of the speed, what is left of the peak is the plant's own doing.
            peaks = found.peak > IN_ALL * target and attempt < 7
            if not (peaks or (found.worst_fragility > FRAGILITY + 0.1 and not asked)):
                break
            factors = factors * 0.8
        return factors

    def _margins(self, factors: Array) -> Margins:
        system = AugmentedModel(self._config, self._dynamics.tangent, self._dynamics, self.scaled(factors))
        return self._loop.margins(self._loop.gain(system))


def _check_asked(config: Config, dynamics: Dynamics, system: AugmentedModel) -> None:
    for (name, cv), adjustable in zip(config.cv.items(), system.disturbances.adjustable, strict=True):
        if cv.peak_sensitivity and runs_away(config, dynamics):
            raise InputError(
                f"cv.{name}.peak_sensitivity: a slower filter does not make an unstable plant safer; remove this key"
            )
        if cv.peak_sensitivity and not adjustable:
            raise InputError(
                f"cv.{name}.peak_sensitivity: sets the drift of this CV's bias, and [estimator] leaves it none "
                "to set; remove this key, or the drift"
            )
