"""What a value's status code says about it (OPC UA part 4, StatusCode, and part 8)."""

from enum import IntEnum
from typing import Any

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

_FORCED = {
    StatusCodes.GoodLocalOverride,
    StatusCodes.GoodEdited,
    StatusCodes.GoodEdited_DependentValueChanged,
    StatusCodes.GoodEdited_DominantValueChanged,
    StatusCodes.GoodEdited_DominantValueChanged_DependentValueChanged,
    StatusCodes.UncertainSubstituteValue,
    StatusCodes.UncertainSimulatedValue,
    StatusCodes.UncertainTransducerInManual,
}
_CUT_OFF = {
    StatusCodes.UncertainNoCommunicationLastUsableValue,
    StatusCodes.UncertainLastUsableValue,
    StatusCodes.BadNoCommunication,
    StatusCodes.BadCommunicationError,
    StatusCodes.BadNotConnected,
    StatusCodes.BadWaitingForInitialData,
}


class Limit(IntEnum):
    NONE = 0
    LOW = 1
    HIGH = 2
    CONSTANT = 3


def value_of(result: ua.DataValue, index: int | None = None) -> Any:
    """None if there is no value, or no such element."""
    value = result.Value.Value if result.Value else None
    if index is None:
        return value
    return value[index] if isinstance(value, list) and index < len(value) else None


def code(status: ua.StatusCode | None) -> int:
    """Without the low 16 bits, which are flags."""
    return status.value & 0xFFFF0000 if status else 0


def name(status: ua.StatusCode | None) -> str:
    """asyncua's own `name` knows no code that has a flag set."""
    return ua.StatusCode(ua.UInt32(code(status))).name


def is_good(result: ua.DataValue, or_uncertain: bool = False) -> bool:
    """The top two bits are the severity."""
    return code(result.StatusCode) >> 30 <= or_uncertain


def limit(result: ua.DataValue) -> Limit:
    """The bits should come with the info type DataValue. They are believed without it too."""
    return Limit(result.StatusCode.value >> 8 & 3 if result.StatusCode else 0)


def is_forced(result: ua.DataValue) -> bool:
    """It would not answer if the plant moved."""
    return code(result.StatusCode) in _FORCED or limit(result) is Limit.CONSTANT


def is_cut_off(result: ua.DataValue) -> bool:
    """The server says that it has lost the value's source."""
    return code(result.StatusCode) in _CUT_OFF


def status_text(result: ua.DataValue) -> str:
    """Empty for plain Good."""
    words = [name(result.StatusCode)] if code(result.StatusCode) else []
    if side := limit(result):
        words.append("constant" if side is Limit.CONSTANT else f"at its {side.name.lower()} limit")
    return ", ".join(words)
