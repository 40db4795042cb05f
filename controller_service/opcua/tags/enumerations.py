"""The names that a server gives to a mode word's values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors._base import UaStatusCodeError

from controller_service.opcua.batches import Batches
from controller_service.opcua.quality import value_of
from controller_service.opcua.session import Session
from controller_service.opcua.tags import INTEGERS, Type, Variable, printable

ENUMERATION, _HAS_PROPERTY = (ua.NodeId(ua.Int32(i)) for i in (ObjectIds.Enumeration, ObjectIds.HasProperty))


async def with_names(session: Session, variables: Sequence[Variable]) -> list[Variable]:
    """From the type's definition or properties (part 3), or a multi-state variable's own (part 8)."""
    words = [each for each in variables if each.exists and each.type in (*INTEGERS, Type.Null)]
    # A type derived from an unsigned integer is an option set, whose names are those of its bits.
    types = list(
        {each.data_type for each in words if each.data_type and each.type in (Type.Int32, Type.Null)}
    )
    names = await _properties(session, [*types, *(each.id for each in words)])
    for node, result in zip(types, await session.read(types, AttributeIds.DataTypeDefinition), strict=True):
        if isinstance(definition := value_of(result), ua.EnumDefinition) and definition.Fields:
            names[node] = {
                each.Value: printable(each.Name or _text(each.DisplayName)) for each in definition.Fields
            }

    def named(variable: Variable) -> Variable:
        found = names.get(variable.id) or names.get(variable.data_type or variable.id)
        kind = Type.Int32 if variable.type is Type.Null else variable.type
        return replace(variable, names=found, type=kind) if found else variable

    return list(map(named, variables))


async def _properties(session: Session, owners: list[ua.NodeId]) -> dict[ua.NodeId, dict[int, str]]:
    no, yes = cast(ua.Boolean, False), cast(ua.Boolean, True)
    steps = [
        ua.RelativePathElement(_HAS_PROPERTY, no, yes, ua.QualifiedName(name))
        for name in ("EnumStrings", "EnumValues")
    ]
    paths = [ua.BrowsePath(owner, ua.RelativePath([step])) for owner in owners for step in steps]
    async with session.request("while looking for the names of modes"):
        try:
            results = await Batches().send(paths, session.client.uaclient.translate_browsepaths_to_nodeids)
        except UaStatusCodeError:  # a small server may lack this service
            return {}
    targets = {
        ua.NodeId(target.TargetId.Identifier, target.TargetId.NamespaceIndex): path.StartingNode
        for path, result in zip(paths, results, strict=True)
        for target in result.Targets or []
    }
    found = {}
    for owner, result in zip(targets.values(), await session.read(list(targets)), strict=True):
        if isinstance(entries := value_of(result), list):
            texts = {
                getattr(each, "Value", i): _text(getattr(each, "DisplayName", each))
                for i, each in enumerate(entries)
            }
            found[owner] = {value: printable(text) for value, text in texts.items() if text}
    return found


def _text(value: object) -> str:
    return str(getattr(value, "Text", value) or "")
