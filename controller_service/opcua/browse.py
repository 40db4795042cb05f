"""Finding a server's tags."""

import re
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from controller_service.errors import InputError
from controller_service.opcua import tags
from controller_service.opcua.batches import chunks, one_each
from controller_service.opcua.errors import LinkError
from controller_service.opcua.quality import value_of
from controller_service.opcua.session import Session

MAX_NODES = 500_000
BATCH = 50  # small requests, since the server is also running a plant
PAGE = 500
MAX_AGE = 10.0  # seconds; a listing must not send a gateway to every one of its devices

_OBJECTS, _SERVER, _ALIASES, _HIERARCHICAL, _PROPERTY = (
    ua.NodeId(ua.Int32(identifier))
    for identifier in (
        ObjectIds.ObjectsFolder,
        ObjectIds.Server,
        ObjectIds.Aliases,
        ObjectIds.HierarchicalReferences,
        ObjectIds.HasProperty,
    )
)


class Found(NamedTuple):
    node: str
    type: str
    access: str
    value: str
    unit: str
    description: str  # or its place in the tree, where the server gives none


class _Place(NamedTuple):
    node: ua.NodeId
    path: str
    is_tag: bool


async def browse(
    session: Session, words: Sequence[str] = (), under: str | None = None
) -> AsyncIterator[Found]:
    """Each tag whose id, path or description holds all the words, in which * stands for any text."""
    patterns = [re.compile(".*".join(map(re.escape, word.split("*"))), re.IGNORECASE) for word in words]
    limit = await session.standard_value(
        ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse
    )
    level = [await _start(session, under)]
    seen = {_SERVER, _ALIASES, level[0].node}  # the first two are about the server, not the plant
    while level:
        below: list[_Place] = []
        for places in chunks(level, min(limit or BATCH, BATCH)):
            units: dict[ua.NodeId, ua.NodeId] = {}
            for place, children in zip(places, await _children(session, places), strict=True):
                for child in children:
                    node, name = _local(child.NodeId, session), child.BrowseName.Name
                    if node is None:
                        continue
                    if place.is_tag and name == "EngineeringUnits":
                        units[place.node] = node
                    elif node not in seen and not (place.is_tag and child.ReferenceTypeId == _PROPERTY):
                        seen.add(node)
                        below.append(
                            _Place(node, f"{place.path}/{name}", child.NodeClass == ua.NodeClass.Variable)
                        )
            if len(seen) > MAX_NODES:
                raise LinkError(f"The server has more than {MAX_NODES} nodes; pick a branch with --under.")
            for found in await _describe(session, [each for each in places if each.is_tag], units, patterns):
                yield found
        level = below


async def _start(session: Session, under: str | None) -> _Place:
    if under is None:
        return _Place(_OBJECTS, "", False)
    try:
        node = tags.resolve(under, session.namespaces)
    except ValueError as error:
        raise InputError(f"--under: {error}") from None
    kind = node and value_of((await session.read([node], AttributeIds.NodeClass))[0])
    if node is None or not kind:
        raise InputError(f"--under: the server has no node {under}; leave the option out to see what it has")
    return _Place(node, "", kind == ua.NodeClass.Variable)


async def _children(session: Session, places: Sequence[_Place]) -> list[list[ua.ReferenceDescription]]:
    wanted = [
        ua.BrowseDescription(
            NodeId=place.node,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=_HIERARCHICAL,
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        for place in places
    ]
    # The default view has no time; asyncua would give it the present one, which servers refuse.
    view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
    async with session.request("while browsing"):
        parameters = ua.BrowseParameters(view, ua.UInt32(PAGE), wanted)
        results = one_each(await session.client.uaclient.browse(parameters), wanted)
    found = [await _all_pages(session, result) for result in results]
    # A server holds few continuation points. They are free again now, so ask for the rest one by one.
    for index, result in enumerate(results):
        if result.StatusCode.name == "BadNoContinuationPoints" and len(places) > 1:
            (found[index],) = await _children(session, [places[index]])
    return found


async def _all_pages(session: Session, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
    references = list(result.References or [])
    for _ in range(MAX_NODES):
        if not result.ContinuationPoint or len(references) > MAX_NODES:
            break
        async with session.request("while browsing"):
            parameters = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await session.client.uaclient.browse_next(parameters)
            result.StatusCode.check()
        references += result.References or []
    return references


def _local(node: ua.NodeId, session: Session) -> ua.NodeId | None:
    """A reference's target as a plain node id. None if it is on another server."""
    uri = getattr(node, "NamespaceUri", None)
    if getattr(node, "ServerIndex", 0) or (uri and uri not in session.namespaces):
        return None
    return ua.NodeId(node.Identifier, ua.Int16(session.namespaces.index(uri) if uri else node.NamespaceIndex))


async def _describe(
    session: Session, places: list[_Place], units: dict[ua.NodeId, ua.NodeId], patterns: list[re.Pattern[str]]
) -> list[Found]:
    texts = await session.read([place.node for place in places], AttributeIds.Description)
    matches: dict[ua.NodeId, tuple[str, str]] = {}
    for place, result in zip(places, texts, strict=True):
        name, text = tags.spell(place.node, session.namespaces), _text(value_of(result))
        if all(pattern.search(f"{name.partition(';')[2]}\n{place.path}\n{text}") for pattern in patterns):
            matches[place.node] = name, text or place.path.lstrip("/")
    with_unit = [node for node in matches if node in units]
    values = map(value_of, await session.read([units[node] for node in with_unit]))
    unit = {
        node: _text(getattr(value, "DisplayName", value))
        for node, value in zip(with_unit, values, strict=True)
    }
    found = []
    for tag in await tags.inspect(session, list(matches), await session.read(list(matches), max_age=MAX_AGE)):
        name, text = matches[tag.id]
        row = name, tag.type_name, tag.access, tag.shown(), unit.get(tag.id, ""), text
        found.append(Found(*map(tags.printable, row)))
    return found


def _text(value: object) -> str:
    text = getattr(value, "Text", value)
    return text if isinstance(text, str) else ""
