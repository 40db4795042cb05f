"""The write guard. Every value passes here on its way to the DCS, whatever worked it out."""

from controller_service.supervision.conditions import Condition
from controller_service.supervision.loops import Loop
from controller_service.supervision.record import Mode

Window = tuple[float, float]


def window(loop: Loop, low: float, high: float) -> Window:
    """The values within one move of the readback that are inside the limits, or else nearest to them."""
    least, most = loop.u - loop.down, loop.u + loop.up
    return min(max(low, least), most), min(max(high, least), most)


def admit(
    mode: Mode, values: dict[str, float], windows: dict[str, Window], loops: dict[str, Loop]
) -> dict[str, float] | Condition:
    """The writes, or the reason why there are none. Only a usable loop has a window.

    One value that fails means that the optimiser cannot be trusted, so it stops them all.
    """
    if mode is not Mode.CONTROL:
        return {}
    writes = {}
    for name, (low, high) in windows.items():
        if name in values:
            value, rounding = values[name], 1e-9 * loops[name].mv.scale + 1e-15 * abs(loops[name].u)
            if not low - rounding <= value <= high + rounding or value - value:  # NaN and inf fail too
                return Condition("unsafe_move", name, f"{value:g} is not within [{low:g}, {high:g}]")
            writes[name] = min(max(value, low), high)
    return writes
