"""Tags as a server describes them, and numbers that must fit them."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from controller_service.config.opcua import parse_node
from controller_service.opcua.quality import is_good, status_text, value_of
from controller_service.opcua.session import Session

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
    data_type: ua.NodeId | None = None  # where it is not a built-in one
    names: dict[int, str] = field(default_factory=dict)  # of an enumeration's values

    @property
    def type_name(self) -> str:
        return "" if self.type is Type.Null else self.type.name + "[]" * self.array

    @property
    def access(self) -> str:
        return "/".join(["read"] * self.readable + ["write"] * self.writable)

    def shown(self, index: int | None = None) -> str:
        """The value for a person, with its status unless that is plain Good."""
        value, status = value_of(self.result, index), status_text(self.result)
        if isinstance(value, float):
            text = f"{value:.7g}"
        elif isinstance(value, int) and value in self.names:
            text = f"{value} = {self.names[value]}"
        else:
            text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
        return (printable(text)[:60] + (f" ({status})" if status else "")).strip()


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


async def inspect(
    session: Session, nodes: Sequence[ua.NodeId], values: Sequence[ua.DataValue]
) -> list[Variable]:
    ids = AttributeIds
    columns = [await session.read(nodes, each) for each in (ids.DataType, ids.ValueRank, ids.UserAccessLevel)]
    found = []
    for node, described, rank, access, result in zip(nodes, *columns, values, strict=True):
        value, data_type = value_of(result), value_of(described)
        # A derived or an abstract type travels as the built-in type that its value has.
        kind = _BUILT_IN.get(data_type) or (result.Value.VariantType if result.Value else Type.Null)
        # Some servers call every tag rank 0, so a value that is there decides.
        array = isinstance(value, list) if value is not None else (value_of(rank) or -1) > 0
        level = value_of(access) or 0
        derived = None if data_type in _BUILT_IN else data_type
        found.append(
            Variable(node, is_good(described), kind, array, bool(level & 1), bool(level & 2), result, derived)
        )
    return found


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
