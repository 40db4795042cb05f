"""The built-in plants, by name."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from plant_simulators.fractionator import Fractionator, FractionatorOptions
from plant_simulators.options import Options
from plant_simulators.pm6 import Pm6, Pm6Options
from plant_simulators.process import Process
from plant_simulators.reactor import Reactor
from plant_simulators.wood_berry import WoodBerry, WoodBerryOptions

PLANTS: Mapping[str, tuple[Callable[[int, float, Any], Process], type[Options]]] = {
    "pm6": (Pm6, Pm6Options),
    "wood-berry": (WoodBerry, WoodBerryOptions),
    "reactor": (Reactor, Options),
    "fractionator": (Fractionator, FractionatorOptions),
}


def make_plant(
    name: str, seed: int = 0, noise: float = 1.0, options: Mapping[str, object] | None = None
) -> Process:
    """A plant at its starting point. `noise` scales its usual noise; 0 is none. Raises ValueError."""
    if name not in PLANTS:
        raise ValueError(f"There is no plant {name!r}. Choose from: {', '.join(PLANTS)}.")
    if seed < 0:
        raise ValueError(f"The seed must be 0 or more, not {seed}.")
    if not 0 <= noise < math.inf:
        raise ValueError(f"The noise factor must be 0 or more, and finite, not {noise:g}.")
    plant, schema = PLANTS[name]
    return plant(seed, noise, schema.parse(name, options or {}))
