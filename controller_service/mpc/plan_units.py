"""A plan's demands and outcome between engineering units and the model's, for a file with transforms."""

import numpy as np

from controller_service.config import Config
from controller_service.models.model import Array
from controller_service.models.steady import Scales
from controller_service.models.transform import Transforms
from controller_service.mpc.bounds import Bounds
from controller_service.mpc.demands import Demands
from controller_service.mpc.target import Optimum


class PlanUnits:
    def __init__(self, config: Config, scales: Scales) -> None:
        self.mvs, self.cvs = Transforms(config.mv.values()), Transforms(config.cv.values())
        self._scales = scales

    # Into the model's units.

    def demands(self, demands: Demands, y: Array) -> Demands:
        """y is the estimate. The limits stay as they are, because a plan takes their values from its bounds."""
        return demands._replace(
            u=self.mvs.forward(demands.u),
            setpoints=self.cvs.forward(demands.setpoints),
            cv_noise=demands.cv_noise * self.cvs.slopes(self.cvs.backward(y)),
        )

    def bounds(self, bounds: Bounds, demands: Demands) -> Bounds:
        """The first move and the reach at each knot are exact. Between knots, the steepest slope has to serve."""
        spans, start = self._scales.u, self.mvs.forward(demands.u)

        def mvs(changes: Array) -> Array:
            return np.asarray((self.mvs.forward(demands.u + changes * spans) - start) / spans)

        def cvs(values: Array) -> Array:
            return np.asarray(self.cvs.forward(values * self._scales.y) / self._scales.y)

        moves, reach = bounds.moves.copy(), demands.u + bounds.knots * spans
        for i, transform in self.mvs.items():
            u = demands.u[i]
            moves[..., i] *= transform.steepest(min(reach[..., i].min(), u), max(reach[..., i].max(), u))
        return Bounds(
            first=mvs(bounds.first),
            knots=mvs(bounds.knots),
            moves=moves,
            cvs=cvs(bounds.cvs),
            cv_path=cvs(bounds.cv_path),
            mv_path=None if bounds.mv_path is None else mvs(bounds.mv_path),
        )

    # And back.

    def moves(self, plan: Array, demands: Demands) -> Array:
        """A plan of the MVs in engineering units, with every move within its limit."""
        plan = self.mvs.backward(plan)
        for i in self.mvs:
            value, down, up = float(demands.u[i]), float(demands.down[i]), float(demands.up[i])
            for j, planned in enumerate(plan[:, i].tolist()):
                plan[j, i] = value = min(max(planned, value - down), value + up)
        return plan

    def optimum(self, optimum: Optimum, demands: Demands) -> Optimum:
        scales = self._scales
        u = self.mvs.backward(self.mvs.forward(demands.u) + optimum.u * scales.u)
        y = self.cvs.backward(optimum.y * scales.y)
        return Optimum(
            u=(u - demands.u) / scales.u,
            y=y / scales.y,
            mv_prices=None if optimum.mv_prices is None else optimum.mv_prices * self.mvs.slopes(u),
            cv_prices=None if optimum.cv_prices is None else optimum.cv_prices * self.cvs.slopes(y),
        )
