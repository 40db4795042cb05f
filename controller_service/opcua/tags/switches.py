"""True and false in what a DCS has: a Boolean, a mode word, a string, or one bit of a status word."""

import json
import re
from typing import Any

from asyncua import ua

from controller_service.config.bindings import Binding
from controller_service.config.opcua import State
from controller_service.opcua.tags import INTEGERS, NUMBERS, SWITCHES, Type, Variable
from controller_service.opcua.tags.enumerations import ENUMERATION

TEXTS = {Type.String, Type.LocalizedText}
_REMOTE = {
    "remote",
    "rem",
    "rcas",
    "rout",
    "cascade",
    "cas",
    "casc",
    "computer",
    "comp",
    "external",
    "ext",
    "apc",
}
_OFF = {"off", "false", "no", "not", "none", "disabled", "disable", "inactive", "stop", "stopped"}
_LOCAL = {
    "manual",
    "man",
    "iman",
    "local",
    "loc",
    "lo",
    "hand",
    "oos",
    "out",
    "track",
    "tracking",
    "internal",
}
_FREE = {"normal", "ok", "free", "good", "unlimited"}
# By a binding's last word: the words in a name which show that it does not mean true.
_NOT_TRUE = {
    "remote": _OFF | _LOCAL,
    "windup_high": _OFF | _FREE | {"low", "lo"},
    "windup_low": _OFF | _FREE | {"high", "hi"},
    **dict.fromkeys(["enable", "on", "in_control", "in_use"], _OFF | _LOCAL),
    "next_commit": _OFF,
}


def interpret(value: Any, binding: Binding, variable: Variable) -> bool | None:
    """None for a value that says neither yes nor no."""
    value = getattr(value, "Text", value)
    if binding.equals:
        if not isinstance(value, int | float | str) or (variable.names and value not in variable.names):
            return None
        state = _plain(value) in [_plain(_held(each, variable)) for each in binding.equals]
    elif not isinstance(value, int):
        return None
    elif binding.bit is not None:
        state = bool(value >> binding.bit & 1)
    elif value in (0, 1):
        state = bool(value)
    else:
        return None
    return state != binding.inverted


def encode(state: bool, binding: Binding, variable: Variable, word: int = 0) -> Any:
    """What to write. For a bit, `word` is what the tag holds now."""
    state = state != binding.inverted
    if binding.bit is not None:
        least, most = INTEGERS[variable.type]
        word = word | 1 << binding.bit if state else word & ~(1 << binding.bit)
        return (word - least) % (most - least + 1) + least  # the top bit of a signed word is its sign
    value: Any = state
    if binding.equals:
        value = _held(binding.equals[0], variable) if state else _opposite(binding, variable)
    if variable.type is Type.LocalizedText:
        return ua.LocalizedText(value)
    return {Type.Boolean: bool, Type.String: str, Type.Float: float, Type.Double: float}.get(
        variable.type, int
    )(value)


def misfit(variable: Variable, binding: Binding, written: bool) -> str:
    """Why this tag cannot be told true from false as the file says, or nothing."""
    kind, name = variable.type, variable.type_name
    if binding.bit is not None:
        if kind not in INTEGERS:
            return f"is of type {name}, which has no bits; use an integer tag, or remove bit"
        width = (INTEGERS[kind][1] - INTEGERS[kind][0]).bit_length()
        return f"is of type {name}, with bits 0 to {width - 1}; correct bit" if binding.bit >= width else ""
    if not binding.equals:
        cure = "use a Boolean or an integer that holds 0 or 1, or say with equals what means true"
        return "" if kind in SWITCHES else f"is of type {name}; {cure}"
    if kind not in SWITCHES | NUMBERS | TEXTS:
        return f"is of type {name}; equals needs a number, an enumeration or a string"
    for state in (*binding.equals, *([] if binding.otherwise is None else [binding.otherwise])):
        if _held(state, variable) is None:
            if variable.names:
                return f"has no value {state!r}; its values are {_listed(variable)}"
            cure = (
                "write text in quotes" if kind in TEXTS else "write a number that it can hold, without quotes"
            )
            return f"is of type {name}, and is never {state!r}; {cure}"
    if written and _opposite(binding, variable) is None:
        return "is written too; add otherwise = the value to write for the opposite of equals"
    return ""


def doubt(variable: Variable, binding: Binding, version: int) -> tuple[str, bool]:
    """What is wrong with taking an enumeration's 1 for true, and whether that is refused or only warned of."""
    if binding.equals or binding.bit is not None or not (variable.names or variable.data_type == ENUMERATION):
        return "", False
    what = binding.key.rpartition(".")[2] if not binding.place.startswith("flag.") else ""
    words = {value: _words(name) for value, name in variable.names.items()}
    wrong = _NOT_TRUE.get(what, set())
    likely = [value for value, each in words.items() if not each & wrong]
    if what == "remote" and (remote := [value for value in likely if words[value] & _REMOTE]):
        likely, wrong = remote, wrong | {"auto", "automatic", "aut"}
    # With one candidate left, the line can be copied. Otherwise choosing is for a person.
    example = json.dumps(variable.names[likely[0]], ensure_ascii=False) if len(likely) == 1 else "..."
    key, node = binding.place.rpartition(".")[2], json.dumps(binding.node, ensure_ascii=False)
    line = f"{key} = {{ node = {node}, equals = [{example}] }}"
    values = f" of {_listed(variable)}" if variable.names else ""
    text = f"is an enumeration{values}, and its 1 would be taken for true; list what means true: {line}"
    released = version == 1 and not binding.inverted and binding.index is None
    return text, not released or bool(words.get(1, set()) & wrong)


def _held(state: State, variable: Variable) -> State | None:
    """As the tag would hold it. None if it cannot."""
    if variable.names:
        named = (value for value, name in variable.names.items() if _plain(state) in (value, _plain(name)))
        return next(named, None)
    if isinstance(state, str) or variable.type in TEXTS:
        return state if isinstance(state, str) and variable.type in (*TEXTS, Type.Null) else None
    if variable.type in SWITCHES:
        least, most = INTEGERS.get(variable.type, (0, 1))
        return state if least <= state <= most and state % 1 == 0 else None
    return state


def _opposite(binding: Binding, variable: Variable) -> State | None:
    true = [_held(each, variable) for each in binding.equals or ()]
    values = variable.names or ((0, 1) if variable.type is Type.Boolean else ())
    others = [value for value in values if value not in true]
    default = others[0] if len(others) == 1 else 0
    value = _held(default if binding.otherwise is None else binding.otherwise, variable)
    return None if value in true else value


def _plain(state: State | None) -> State | None:
    """DCSs pad their strings, and differ in case from screen to screen."""
    return state.strip(" \t\r\n\0").casefold() if isinstance(state, str) else state


def _words(name: str) -> set[str]:
    """A name is also taken whole, for the likes of RCas and IMan."""
    return {word.lower() for word in [name, *re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]}


def _listed(variable: Variable) -> str:
    return ", ".join(f"{value} = {name}" for value, name in sorted(variable.names.items())[:40])
