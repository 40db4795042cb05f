"""The Kalman filter and the schemes that remove offset. Equations are numbered as in docs/methods.md."""

from controller_service.config import Config
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.estimation.estimator import Estimator
from controller_service.estimation.offsets import OffsetEstimator
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Model


def build_estimator(config: Config, model: Model, dynamics: Dynamics, defaults: FilterDefaults) -> Estimator:
    kind = Estimator if config.estimator.method == "augmented" else OffsetEstimator
    return kind(config, model, dynamics, defaults)
