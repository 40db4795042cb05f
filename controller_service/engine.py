"""The maths that a controller file describes, built once: the model, its estimator and its planner."""

import hashlib
from collections.abc import Iterator

from numpy.linalg import LinAlgError
from threadpoolctl import threadpool_limits

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.config.values import OPEN
from controller_service.defaults import spell_out
from controller_service.errors import InputError
from controller_service.estimation import build_estimator
from controller_service.estimation.estimator import Estimator
from controller_service.models import build_model
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import ModelError
from controller_service.mpc.planner import Planner


class Engine:
    def __init__(self, config: Config) -> None:
        threadpool_limits(1, "blas")  # at these sizes more threads only wait for each other
        model = build_model(config)
        notices = model.notices
        try:
            self.dynamics = Dynamics(config, model)
            if config.tuning.prediction == "fixed":
                model = self.dynamics.tangent
            self._config, self._model = config, model
            self.plan_defaults, self.filter_defaults = spell_out(config, self.dynamics)
            self.estimator = build_estimator(config, model, self.dynamics, self.filter_defaults)
            self.planner = Planner(config, model, self.dynamics, self.plan_defaults)
        except (ModelError, FloatingPointError, OverflowError, LinAlgError) as error:
            cure = "check its numbers, the first guesses of its states and each MV's and DV's nominal"
            raise InputError(f"model: cannot be computed at its operating point ({error}); {cure}") from None
        self.fingerprint = _fingerprint(config)
        _check_unmeasured(config, self.dynamics)
        self.notices = [*notices, *self._unused_variables(), *self._estimator_notices()]

    @property
    def states(self) -> tuple[object, ...]:
        """Equal for two engines whose filters' states mean the same, however they are tuned."""
        system = self.estimator.system
        biases = system.disturbances.biases
        arrays = biases.point, biases.state, biases.output, system.uncertain
        return self.fingerprint, *(array.tobytes() for array in arrays)

    def estimator_of(self, version: int) -> Estimator:
        """The one that the same file would have in another version."""
        config = self._config.model_copy(update={"version": version})
        _, defaults = spell_out(config, self.dynamics)
        return build_estimator(config, self._model, self.dynamics, defaults)

    def _unused_variables(self) -> Iterator[str]:
        config, acts = self._config, self.dynamics.acts
        for name, effects in zip(config.mv, acts.T, strict=True):
            if not effects.any():
                yield f"{name} affects no CV."
        for name, effects in zip(config.cv, acts, strict=True):
            if not effects.any():
                yield f"{name} is moved by no MV."
        for name, cv in config.cv.items():
            if cv.setpoint is None and cv.limits == OPEN:
                yield f"{name} has neither a setpoint nor limits, so it is only estimated."

    def _estimator_notices(self) -> Iterator[str]:
        config, causes = self._config, self.estimator.system.disturbances.names
        for name in config.estimator.drift:
            if name not in causes:
                yield f"estimator.drift: the filter has no {name!r}, so that drift is not used; remove it."
        if config.estimator.method == "augmented" and len(causes) < len(config.cv):
            yield f"{len(causes)} biases and parameters for {len(config.cv)} CVs can leave an offset."


def _check_unmeasured(config: Config, dynamics: Dynamics) -> None:
    for i, (name, cv) in enumerate(config.cv.items()):
        if not cv.measured and dynamics.integrating[i]:
            raise InputError(
                f"cv.{name}.measured: it integrates, so without a sensor its estimate would drift without end; "
                "give it a sensor, or an interval for lab values"
            )


def _fingerprint(config: Config) -> str:
    """Changes whenever a saved estimate would no longer mean the same."""
    shaping = {"__all__": {"nominal", "unit", "delay", "settle_lag", "transform"}}
    parts = config.model_dump_json(
        include={
            "sample_time": True,
            "estimator": True,
            "model": True,
            "mv": shaping,
            "cv": shaping,
            "dv": shaping,
        },
        exclude={"model": {"file": True, "response": {"__all__": {"__all__": {"doubtful"}}}}},
        exclude_defaults=True,  # so that a later version may add keys
    )
    spans = [variable.scale for variable in config.variables.values()]
    code = config.model.source if isinstance(config.model, PythonModel) else ""
    on_tangent = config.tuning.prediction == "fixed"
    return hashlib.sha256(f"{parts}{spans}{code}{on_tangent}".encode()).hexdigest()[:16]
