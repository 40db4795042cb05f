"""Whatever tuning a file leaves out, spelled out from its model. Nothing else in the core knows a file's version."""

from controller_service.config import Config
from controller_service.defaults import version_1, version_2
from controller_service.defaults.reaction import runs_away
from controller_service.defaults.speed import quickest_filter
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.models.dynamics import Dynamics
from controller_service.mpc.tuning import PlanDefaults


def spell_out(config: Config, dynamics: Dynamics) -> tuple[PlanDefaults, FilterDefaults]:
    if config.version == 1:
        planning, filtering = version_1.planning(config, dynamics), version_1.filtering(config, dynamics)
    else:
        planning, filtering = version_2.defaults(config, dynamics)
    # A slower filter does not make a plant that runs away any safer.
    every_cv = config.version > 1 and not runs_away(config, dynamics)
    return planning, quickest_filter(config, dynamics, planning, filtering, every_cv)
