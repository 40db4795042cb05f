"""The maths that a controller file describes, built once: the model, its estimator and its planner."""

import hashlib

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
        self.notices = list(model.notices)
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

        acts = self.dynamics.acts
        for names, used, problem in (
            (config.mv, acts.any(axis=0), "affects no CV"),
            (config.cv, acts.any(axis=1), "is moved by no MV"),
        ):
            self.notices += [f"{name} {problem}." for name, ok in zip(names, used, strict=True) if not ok]
        unmeasured = not all(cv.measured for cv in config.cv.values())
        ramping = self.dynamics.integrating if unmeasured else [False] * len(config.cv)
        for (name, cv), ramps in zip(config.cv.items(), ramping, strict=True):
            if ramps and not cv.measured:
                raise InputError(
                    f"cv.{name}.measured: it integrates, so without a sensor its estimate would drift without end; "
                    "give it a sensor, or an interval for lab values"
                )
            if cv.setpoint is None and cv.limits == OPEN:
                self.notices.append(f"{name} has neither a setpoint nor limits, so it is only estimated.")
        self.notices += [
            f"estimator.drift: the filter has no {name!r}, so that drift is not used; remove it."
            for name in config.estimator.drift
            if name not in self.estimator.system.disturbances.names
        ]
        causes = len(self.estimator.system.disturbances.names)
        if config.estimator.method == "augmented" and causes < len(config.cv):
            self.notices.append(
                f"{causes} biases and parameters for {len(config.cv)} CVs can leave an offset."
            )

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
        return build_estimator(config, self._model, self.dynamics, spell_out(config, self.dynamics)[1])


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
    return hashlib.sha256(f"{parts}{spans}{code}{config.tuning.prediction == 'fixed'}".encode()).hexdigest()[
        :16
    ]
