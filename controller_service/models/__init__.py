"""Plant models as discrete equations with Jacobians. Equations are numbered as in docs/methods.md."""

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.errors import InputError
from controller_service.models.discretise import discretise
from controller_service.models.model import Model


def build_model(config: Config) -> Model:
    if config.model is None:
        raise InputError(
            "model: this table is missing; add one, or make it from data with `plantmpc identify`"
        )
    if not isinstance(config.model, PythonModel):
        return discretise(config, config.model)

    # Linear models need not wait for CasADi and the integrators to load.
    from controller_service.models.equations import Equations
    from controller_service.models.numeric import NumericModel
    from controller_service.models.traced import NotTraceable, TracedModel

    equations = Equations(config, config.model)
    try:
        return TracedModel(equations)
    except NotTraceable:
        return NumericModel(equations)
