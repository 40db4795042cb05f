"""The controller file's tags: what each is for, whether a server's node will do for it, and its reading."""

import math
from typing import NamedTuple

from asyncua import ua

from controller_service.config import Config
from controller_service.config.bindings import Binding, bindings
from controller_service.errors import InputError
from controller_service.opcua import quality, tags
from controller_service.opcua.session import Session
from controller_service.opcua.tags import NUMBERS, SWITCHES, Reading, Type, Variable, switches
from controller_service.opcua.tags.enumerations import with_names

HEARTBEAT = "dcs.heartbeat"


class Tag(NamedTuple):
    """One key of the controller file, as found on the server. All text, ready to show."""

    place: str
    node: str
    type: str = ""
    access: str = ""
    value: str = ""
    reading: str = ""  # what the controller makes of the value
    problem: str = ""  # why it cannot be used, and the cure
    warning: str = ""


class Found(NamedTuple):
    """Both by place."""

    tags: dict[str, Tag]
    usable: dict[str, Variable]


class Wiring:
    def __init__(self, config: Config, heartbeat: str, source: object) -> None:
        found, self._version, self.source = bindings(config), config.version, source
        self.beat = Binding(HEARTBEAT, heartbeat, "opcua.heartbeat", "any")
        self.readings = [*found.readings, self.beat]
        self.measurements = [
            each for each in found.readings if each.key in config.variables or each.key in config.signal
        ]
        self.moves = {binding.key: binding for binding in found.moves}
        self.reports = {binding.key: binding for binding in found.reports}
        self.read = {each.place for each in self.readings}
        self.written = {each.place for each in (*found.moves, *found.reports, self.beat)}
        # Control needs none of these. The DCS's own logic may need in_control.
        self.display = {each.place for each in found.reports} - self.read - {"opcua.in_control"}
        self.places: dict[str, Binding] = {}
        for binding in (*self.readings, *found.moves, *found.reports):
            if binding.node is None:
                raise InputError(f"{source}: {binding.place}: is missing; add the tag's node id to connect")
            self.places.setdefault(binding.place, binding)

    def resolve(self, namespaces: list[str]) -> dict[str, ua.NodeId]:
        """By place, without those whose namespace the server lacks."""
        nodes = {place: tags.resolve(each.node or "", namespaces) for place, each in self.places.items()}
        return {place: node for place, node in nodes.items() if node is not None}

    async def inspect(self, session: Session, values: dict[ua.NodeId, ua.DataValue]) -> Found:
        """`values` holds one for every node that `resolve` gives."""
        nodes = self.resolve(session.namespaces)
        variables = {
            each.id: each for each in await tags.inspect(session, list(values), list(values.values()))
        }
        words = {node for place, node in nodes.items() if self.places[place].kind == "switch"}
        variables |= {
            each.id: each for each in await with_names(session, [variables[node] for node in words])
        }

        found, writers = Found({}, {}), dict[ua.NodeId, list[Binding]]()
        for place, binding in self.places.items():
            if place not in nodes:
                choices = tags.printable(", ".join(session.namespaces[1:]))
                problem = f"names an unknown namespace; the server has {choices}"
                found.tags[place] = Tag(place, binding.node or "", problem=problem)
                continue
            variable = variables[nodes[place]]
            tag = self._judge(binding, variable)
            if place in self.written:
                for other in writers.setdefault(variable.id, []):
                    if not tag.problem and (None in (binding.bit, other.bit) or binding.bit == other.bit):
                        tag = tag._replace(problem=f"is also written as {other.place}; give each its own tag")
                writers[variable.id].append(binding)
            found.tags[place] = tag
            if not tag.problem:
                found.usable[place] = variable
        return found

    def _judge(self, binding: Binding, variable: Variable) -> Tag:
        place, warning, meaning = binding.place, "", ""
        problem = _misfit(variable, binding, place in self.read, place in self.written)
        if binding.kind == "switch" and not problem:
            doubt, refused = switches.doubt(variable, binding, self._version)
            problem, warning = (doubt, "") if refused else ("", doubt)
        if not problem and (place in self.read or binding.kind == "switch"):
            value = reading(variable.result, binding, variable)
            meaning = "bad" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
            meaning = meaning.lower() if isinstance(value, bool) else tags.printable(meaning)[:60]
        about = variable.type_name, variable.access, variable.shown(binding.index)
        return Tag(place, binding.node or "", *about, meaning, problem, warning)


def reading(result: ua.DataValue, binding: Binding, variable: Variable) -> Reading:
    """None for anything that is not a good value of the binding's kind."""
    value = quality.value_of(result, binding.index)
    if value is None or not quality.is_good(result, binding.accept_uncertain):
        return None
    if quality.is_forced(result) and not binding.accept_forced:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if binding.kind == "any":
        exact = isinstance(value, float | bool) or (isinstance(value, int) and abs(value) < 2**53)
        return value if exact else str(value)
    if binding.kind == "switch":
        return switches.interpret(value, binding, variable)
    if isinstance(value, bool) and binding.kind != "signal":
        return None
    return float(value) if isinstance(value, int | float) else None


def _misfit(variable: Variable, binding: Binding, read: bool, written: bool) -> str:
    """Why a node cannot serve for a binding, or nothing."""
    if not variable.exists:
        why = quality.status_text(variable.result) or "no type"
        return f"is not a tag on the server ({why}); find the right id with `plantmpc browse`"
    if problem := _wrong_shape(variable, binding.index, written) or _wrong_type(variable, binding, written):
        return problem
    if (read or binding.bit is not None) and not variable.readable:
        return "cannot be read with this login; allow that on the server, or use another tag"
    if written and not variable.writable:
        return "cannot be written with this login; allow that on the server, or use another tag"
    return ""


def _wrong_shape(variable: Variable, index: int | None, written: bool) -> str:
    value = quality.value_of(variable.result)
    if index is None:
        cure = "use a tag with a single value" if written else 'pick an element: { node = "...", index = 0 }'
        return f"is an array; {cure}" if variable.array else ""
    if value is None:
        return ""
    if not isinstance(value, list):
        return "is not an array; remove index"
    if index >= len(value):
        return f"has {len(value)} elements, counted from 0; correct index"
    return "has more than one dimension; use another tag" if isinstance(value[index], list) else ""


def _wrong_type(variable: Variable, binding: Binding, written: bool) -> str:
    if variable.type is Type.Null:
        return (
            "has no definite type to write; give it a type, or a first value, in the DCS" if written else ""
        )
    if binding.kind == "switch":
        return switches.misfit(variable, binding, written)
    if binding.kind == "number" and variable.type not in NUMBERS:
        return f"is of type {variable.type_name}; use a Float, a Double or an integer tag"
    if binding.kind == "signal" and variable.type not in NUMBERS | SWITCHES:
        return f'is of type {variable.type_name}; use a number or a Boolean, or {{ node = "...", equals = [...] }}'
    if written and variable.type not in NUMBERS | SWITCHES:
        return f"is of type {variable.type_name}; use a Boolean or an integer tag"
    return ""
