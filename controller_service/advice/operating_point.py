"""Where a model rests, and what that says about slips in its file."""

from collections.abc import Iterator

import numpy as np

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.models import build_model
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Model, ModelError
from controller_service.models.rest import Biases, find_rest

STILL = 1e-6  # of its scale per sample: a state that changes by less is at rest
STEPS = 8  # from an MV's nominal value to each limit; the limit itself is often singular, like an empty tank


def resting_cvs(dynamics: Dynamics) -> Array:
    """The CVs at the nominal inputs."""
    return dynamics.tangent.output(dynamics.tangent.nominal)


def doubts(config: Config, dynamics: Dynamics) -> Iterator[str]:
    equations = isinstance(config.model, PythonModel)
    if equations and not _rests(dynamics.tangent, dynamics, dynamics.tangent.nominal):
        yield "The equations find no rest at the nominal inputs. Check their signs, and each MV's and DV's nominal."
        return
    suspects = "the equations' units, and each MV's and DV's nominal" if equations else "its nominal"
    for (name, cv), value in zip(config.cv.items(), resting_cvs(dynamics), strict=True):
        low, high = cv.limits if cv.setpoint is None else (cv.setpoint, cv.setpoint)
        if not low - cv.scale <= value <= high + cv.scale:
            aim = "limits" if cv.setpoint is None else "setpoint"
            yield f"In the model {name} rests at {value:.5g}, more than a span from its {aim}. Check {suspects}."
    for (name, mv), value in zip(
        config.mv.items(), dynamics.tangent.nominal[dynamics.tangent.layout.u], strict=True
    ):
        if not mv.limits[0] <= value <= mv.limits[1]:
            yield f"The nominal value of {name}, {value:g}, is outside its limits. Give it the usual value."
    if equations and not dynamics.persistent.any():
        yield from _turning_gains(config, dynamics)


def _turning_gains(config: Config, dynamics: Dynamics) -> Iterator[str]:
    """Past a peak the controller sees only the far side, and may never come back."""
    model, start = build_model(config).undelayed, dynamics.tangent.undelayed.nominal
    for i, (name, mv) in enumerate(config.mv.items()):
        place, row = model.layout.nx + i, int(dynamics.relative_gains[:, i].argmax())
        down, up = (list(_walk(model, dynamics, start, place, limit)) for limit in mv.limits)
        points = sorted([*down, start, *up], key=lambda v: v[place])
        changes = np.diff([model.output(v)[row] for v in points]) / dynamics.scales.y[row]
        if changes.min(initial=0) < -1e-3 and changes.max(initial=0) > 1e-3:
            turn = points[int(np.argmax(changes * changes[0] < 0))][place]
            yield (
                f"The gain from {name} to {list(config.cv)[row]} changes sign near {name} = {turn:.2g}, and control "
                f"can get stuck beyond that. Keep the limits of {name} on one side."
            )


def _walk(model: Model, dynamics: Dynamics, start: Array, place: int, limit: float) -> Iterator[Array]:
    """The rest points on an MV's way to a limit, as far as they can be found."""
    layout, v = model.layout, start
    for value in np.linspace(start[place], limit, STEPS, endpoint=False)[1:] if np.isfinite(limit) else ():
        v = v.copy()
        v[place] = value
        try:
            v[layout.x] = find_rest(
                model, dynamics.scales, v, Biases.none(model), np.full(layout.ny, np.nan)
            )[0]
            if not _rests(model, dynamics, v):
                return
        except (ModelError, np.linalg.LinAlgError):
            return
        yield v


def _rests(model: Model, dynamics: Dynamics, v: Array) -> bool:
    states = slice(len(dynamics.scales.x))
    return bool((np.abs(model.step(v)[states] - v[states]) < STILL * dynamics.scales.x).all())
