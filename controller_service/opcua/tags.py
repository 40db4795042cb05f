"""Tags as a server describes them, and values on their way in and out."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from controller_service.config.bindings import Binding
from controller_service.config.opcua import parse_node
from controller_service.opcua.session import Session, is_good

Reading = float | bool | str | None
Type = ua.VariantType
INTEGERS = {
    Type.SByte: (-(2**7), 2**7 - 1),
    Type.Byte: (0, 2**8 - 1),
    Type.Int16: (-(2**15), 2**15 - 1),
    Type.UInt16: (0, 2**16 - 1),
    Type.Int32: (-(2**31), 2**31 - 1),
    Type.UInt32: (0, 2**32 - 1),
    Type.Int64: (-(2**63), 2**63 - 1),
    Type.UInt64: (0, 2**64 - 1),
}
NUMBERS = {Type.Float, Type.Double, *INTEGERS}
SWITCHES = {Type.Boolean, *INTEGERS}
_BUILT_IN = {ua.NodeId(ua.Int32(kind.value)): kind for kind in Type if 1 <= kind.value <= 21}


@dataclass(frozen=True)
class Variable:
    """What a server says about one node."""

    id: ua.NodeId
    exists: bool
    type: ua.VariantType  # Null where the server does not say
    array: bool
    readable: bool
    writable: bool
    result: ua.DataValue

    @property
    def type_name(self) -> str:
        return "" if self.type is Type.Null else self.type.name + "[]" * self.array

    @property
    def access(self) -> str:
        return "/".join(["read"] * self.readable + ["write"] * self.writable)

    @property
    def shown(self) -> str:
        """The value for a person, with its quality unless that is good."""
        value, status = value_of(self.result), self.result.StatusCode
        if isinstance(value, float):
            text = f"{value:.7g}"
        else:
            text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
        quality = "" if status is None or is_good(self.result) else f" ({status.name})"
        return (printable(text)[:60] + quality).strip()


class Tag(NamedTuple):
    """One key of the controller file, as found on the server. All text, ready to show."""

    place: str
    node: str
    type: str
    access: str
    value: str
    problem: str  # why it cannot be used, and the cure; empty when it can


def resolve(node: str, namespaces: list[str]) -> ua.NodeId | None:
    """None if the server has no such namespace."""
    namespace, identifier = parse_node(node)
    if isinstance(namespace, str):
        # A semicolon in a URI has to be escaped, but people leave other percent signs as they find them.
        uri = namespace if namespace in namespaces else unquote(namespace)
        if uri not in namespaces:
            return None
        namespace = namespaces.index(uri)
    name: Any = identifier
    return ua.NodeId(name, ua.Int16(namespace))


def spell(node: ua.NodeId, namespaces: list[str]) -> str:
    """The inverse of `resolve`, by URI, so that it holds when the server renumbers its namespaces."""
    index, name = node.NamespaceIndex, node.Identifier
    if isinstance(name, bytes):
        identifier = f"b={base64.b64encode(name).decode()}"
    else:
        identifier = f"{'i' if isinstance(name, int) else 's' if isinstance(name, str) else 'g'}={name}"
    uri = namespaces[index] if 0 < index < len(namespaces) else ""
    if not uri or namespaces.index(uri) != index:
        return f"ns={index};{identifier}"
    return f"nsu={uri.replace('%', '%25').replace(';', '%3B') if ';' in uri else uri};{identifier}"


async def inspect(session: Session, nodes: Sequence[ua.NodeId]) -> list[Variable]:
    ids = AttributeIds
    attributes = ids.DataType, ids.ValueRank, ids.UserAccessLevel, ids.Value
    columns = [await session.read(nodes, attribute) for attribute in attributes]
    found = []
    for node, data_type, rank, access, result in zip(nodes, *columns, strict=True):
        value = value_of(result)
        # A derived or an abstract type travels as the built-in type that its value has.
        kind = _BUILT_IN.get(value_of(data_type)) or (result.Value.VariantType if result.Value else Type.Null)
        # Some servers call every tag rank 0, so a value that is there decides.
        array = isinstance(value, list) if value is not None else (value_of(rank) or -1) > 0
        level = value_of(access) or 0
        found.append(
            Variable(node, is_good(data_type), kind, array, bool(level & 1), bool(level & 2), result)
        )
    return found


def misfit(variable: Variable, binding: Binding, read: bool, written: bool) -> str:
    """Why a node cannot serve for a binding, or nothing."""
    if not variable.exists:
        status = variable.result.StatusCode
        why = status.name if status else "no type"
        return f"is not a tag on the server ({why}); find the right id with `plantmpc browse`"
    if variable.array:
        return "is an array; use a tag with a single value"
    if variable.type is Type.Null:
        if written:
            return "has no definite type to write; give it a type, or a first value, in the DCS"
    elif binding.kind == "number" and variable.type not in NUMBERS:
        return f"is of type {variable.type_name}; use a Float, a Double or an integer tag"
    elif binding.kind == "switch" and variable.type not in SWITCHES:
        return f"is of type {variable.type_name}; use a Boolean, or an integer tag that holds 0 or 1"
    elif written and variable.type not in NUMBERS | SWITCHES:
        return f"is of type {variable.type_name}; use a Boolean or an integer tag"
    if read and not variable.readable:
        return "cannot be read with this login; allow that on the server, or use another tag"
    if written and not variable.writable:
        return "cannot be written with this login; allow that on the server, or use another tag"
    return ""


def value_of(result: ua.DataValue) -> Any:
    return result.Value.Value if result.Value else None


def reading(result: ua.DataValue, binding: Binding) -> Reading:
    """None for anything that is not a good value of the binding's kind."""
    value = value_of(result)
    if value is None or not is_good(result, binding.accept_uncertain):
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if binding.kind == "any":
        exact = isinstance(value, float | bool) or (isinstance(value, int) and abs(value) < 2**53)
        return value if exact else str(value)
    if binding.kind == "switch":
        # A mode word such as 2 or 48 says neither yes nor no.
        return bool(value) if isinstance(value, int) and value in (0, 1) else None
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None


def fit(value: float, kind: ua.VariantType, low: float = -math.inf, high: float = math.inf) -> float | None:
    """The nearest value that a tag of this type can hold within [low, high]. None if there is none."""
    if not (math.isfinite(value) and low <= value <= high):
        return None
    if kind is Type.Boolean:
        return bool(value)
    if kind is Type.Double:
        return float(value)
    near: list[float]
    if kind is Type.Float:
        if abs(value) >= float(np.finfo(np.float32).max):
            return None
        single = np.float32(value)
        beyond = np.float32(math.inf if float(single) < value else -math.inf)
        near = [float(single), float(np.nextafter(single, beyond))]
    else:
        least, most = INTEGERS[kind]
        near = [n for n in (round(value), math.floor(value), math.ceil(value)) if least <= n <= most]
    return next((candidate for candidate in near if low <= candidate <= high), None)


def printable(text: str) -> str:
    """A server's text, made safe for a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
