"""The write guard. Every value passes here on its way to the DCS, whatever worked it out."""

import math

from controller_service.config import Config
from controller_service.supervision.conditions import Condition
from controller_service.supervision.stages import Inputs


def admit(config: Config, values: dict[str, float], inputs: Inputs) -> dict[str, float] | Condition:
    """The writes, or the reason why there are none. Only a usable loop has a window.

    One value that fails means that the optimiser cannot be trusted, so it stops them all.
    """
    writes = {}
    for name, (low, high) in inputs.windows.items():
        if name not in values:
            continue
        value, mv, loop = values[name], config.mv[name], inputs.mvs[name]
        rounding = 1e-9 * mv.scale + 1e-15 * abs(loop.commanded)
        if not (math.isfinite(value) and low - rounding <= value <= high + rounding):
            return Condition("unsafe_move", name, f"{value:g} is not within [{low:g}, {high:g}]")
        value = min(max(value, low), high)
        # A readback that trails by a hair over one move is no fault, but the write must wait for it.
        from_readback = value - loop.commanded - loop.readback_gap
        if abs(from_readback) <= mv.move_limit(from_readback) + rounding:
            writes[name] = value
    return writes
