"""plantmpc: a model predictive controller that runs beside a plant's DCS.

The names in `__all__` are the Python interface. Everything in the modules below may change.
"""

from typing import TYPE_CHECKING, Any

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.controller import Controller
    from controller_service.supervision.record import Cycle

__all__ = ["Controller", "Cycle", "InputError"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `plantmpc --help` does not wait for SciPy.
    if name in __all__:
        from controller_service import controller

        return getattr(controller, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
