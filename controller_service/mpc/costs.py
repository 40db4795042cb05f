"""The parts of the plan's cost, equation 16, that depend on the settings but not on the model. In spans."""

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.demands import Demands
from controller_service.mpc.tuning import Tuning

MOST_CHECKS = 2400  # a large plant checks its CV limits at fewer samples, to stay near this


class Costs:
    def __init__(self, tuning: Tuning, demands: Demands) -> None:
        self.tuning = tuning
        self.cv_weights = demands.cv_weights * demands.cv_on  # Q
        self.error_weights = np.outer(tuning.stage_weights, self.cv_weights)  # [sample, CV]
        self.rate_weights = self.cv_weights * tuning.response_times**2  # Q T^2
        self.weighs_rates = bool(self.rate_weights.any())
        self.move_weights = demands.move_weights  # S
        # For the modes that do not fade. A CV with only a range must be kept from ramping too.
        self.terminal_weights = np.maximum(self.cv_weights, demands.controlled)

        # The MVs' terms of equation 17. A block of L samples is L moves of 1 / L each.
        D, basis = tuning.differences, tuning.basis[: tuning.knots[-1]]
        per_block = tuning.stage_move_weights / tuning.blocks
        self.H = np.kron(D.T * per_block @ D, np.diag(self.move_weights))
        self.H += np.kron(basis.T @ basis, np.diag(tuning.target_weights + tuning.hold_weights))
        self.unweighted_H = np.kron(D.T / tuning.blocks @ D, np.eye(len(demands.u)))  # of the moves alone
        self._basis, self._basis_sums = basis, basis.sum(axis=0)[:, None]

        # Where the CVs' limits are checked: rows of the dynamic matrix, and the samples that each stands for.
        self.has_limit = demands.cv_on & demands.limited  # [side, CV]
        self.limited_cvs = np.flatnonzero(self.has_limit.any(axis=0))
        times = _check_times(tuning.samples, len(self.limited_cvs))
        self.checked_rows = ((times[:, None] - 1) * len(demands.cv_on) + self.limited_cvs).ravel()
        self.checked_lengths = np.repeat(np.diff(times, prepend=0), len(self.limited_cvs))

    def tail_weights(self) -> tuple[Array, Array]:
        """On the CVs' errors and on their rates, beyond the horizon."""
        if self.tuning.open_ended:
            return np.zeros_like(self.cv_weights), np.zeros_like(self.rate_weights)
        return self.error_weights[-1], self.rate_weights

    def pull(self, targets: Array) -> Array:
        """The term basis' R us of equation 18, for the MVs' targets: a row per sample, or one for all."""
        constant = len(targets) == 1
        summed = self._basis_sums * targets if constant else self._basis.T @ targets[: len(self._basis)]
        return np.ravel(summed * self.tuning.target_weights)


def _check_times(samples: int, cvs: int) -> Array:
    """Every sample, or else some that lie closest together at the start."""
    count = max(12, MOST_CHECKS // max(1, cvs))
    if count >= samples:
        return np.arange(1, samples + 1)
    return np.unique(np.round(np.linspace(1, samples**0.6, count) ** (1 / 0.6))).astype(int)
