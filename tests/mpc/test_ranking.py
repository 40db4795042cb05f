import numpy as np
import pytest

from controller_service.mpc.qp import Solvers
from controller_service.mpc.ranking import Ranking, Stage

MVS, CVS, SETPOINTS = 20, 40, 8


@pytest.mark.parametrize("seed", [0, 1, 2, 43, 66, 71])
def test_a_cost_is_lowered_after_a_rank_that_could_not_be_met_and_takes_nothing_from_it(seed):
    """Such a rank leaves no room in some directions. DAQP fails on the last three without a wider margin."""
    rng, cvs = np.random.default_rng(seed), np.arange(CVS)
    gains = np.zeros((CVS, MVS))
    for k in range(4):
        gains[cvs, (cvs + k) % MVS] = 0.3 * rng.normal(size=CVS) + (k == 0)
    cost = rng.normal(size=MVS)
    limits = np.tile([[-0.25], [0.25]], CVS + 1)
    limits[:, :SETPOINTS] = rng.uniform(-0.3, 0.3, SETPOINTS)
    limits[:, CVS] = -np.inf, np.inf
    ranks = [Stage(rows, np.ones(len(rows))) for rows in (cvs[SETPOINTS:], cvs[:SETPOINTS])]

    def solve(stages):
        ranking, bounds = Ranking(np.vstack((gains, cost)), stages), np.tile([[-0.5], [0.5]], MVS)
        return ranking.solve(Solvers("daqp"), bounds, limits, np.zeros(CVS + 1), None).q

    without, priced = solve(ranks), solve([*ranks, Stage(np.array([CVS]), None)])
    assert cost @ priced <= cost @ without + 1e-6
    assert (
        np.abs(gains @ priced)[SETPOINTS:].max()
        <= max(0.25, np.abs(gains @ without)[SETPOINTS:].max()) + 3e-4
    )
    assert (gains @ priced)[:SETPOINTS] == pytest.approx((gains @ without)[:SETPOINTS], abs=3e-4)
