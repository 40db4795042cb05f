"""What a server says of itself: its state, and its ServiceLevel (OPC UA part 4, Redundancy)."""

from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from controller_service.opcua import quality

MAINTENANCE, NO_DATA, HEALTHY = 0, 1, 200  # between the last two, a server is degraded
NODES = [ua.NodeId(ua.Int32(i)) for i in (ObjectIds.Server_ServerStatus_State, ObjectIds.Server_ServiceLevel)]
_STATES = {state.value: state.name for state in ua.ServerState}
_NOT_SHOWN = {
    StatusCodes.BadNodeIdUnknown,
    StatusCodes.BadNotReadable,
    StatusCodes.BadUserAccessDenied,
    StatusCodes.BadNotImplemented,
    StatusCodes.BadNotSupported,
}


@dataclass
class Grading:
    """Shared by a redundant set. A simple server leaves its level at 0, which then says nothing."""

    in_use: bool = False


class Health:
    def __init__(self, grading: Grading) -> None:
        self.grading = grading
        self.reported: int | None = None
        self._state = "Running"

    def see(self, results: Sequence[ua.DataValue]) -> None:
        """The values of NODES."""
        state, level = (quality.value_of(each) if quality.is_good(each) else None for each in results)
        if isinstance(state, int):
            self._state = _STATES.get(state, str(state))
        elif quality.is_good(results[0]) or quality.code(results[0].StatusCode) in _NOT_SHOWN:
            self._state = "Running"
        else:
            self._state = quality.name(results[0].StatusCode)
        self.reported = level if isinstance(level, int) else None
        self.grading.in_use |= bool(self.reported)

    @property
    def level(self) -> int:
        return self.reported if self.grading.in_use and self.reported is not None else HEALTHY

    @property
    def problem(self) -> str:
        """What follows the server's name in a sentence, or nothing if its values can be believed."""
        if self._state != "Running":
            return f"is not Running: its state is {self._state}."
        why = {MAINTENANCE: "is in maintenance", NO_DATA: "has no data"}.get(self.level)
        return f"{why}: its ServiceLevel is {self.level}." if why else ""
