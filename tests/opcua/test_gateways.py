"""Caches, slow and missing tags, hidden limits, and a server with one slot."""

import asyncio
from contextlib import suppress

import pytest
from asyncua import ua
from asyncua.client.ua_client import UaClient
from asyncua.common.utils import ServiceError
from asyncua.server.internal_session import InternalSession

from controller_service.opcua import LinkError, TagError, WriteUnknown, server, setbacks, troubles
from controller_service.opcua.batches import Batches
from tests.opcua.bench import Wire, cycle, make_link

QUICK = 0.4  # seconds that a cycle may take
MOVES, ESTIMATE = {"flow": 1.5, "damper": 60}, {"level.estimate": 39.0}


def hanging(*slow):
    async def hook(tags, _):
        if set(slow) & set(tags):
            await asyncio.sleep(60)

    return hook


def named(link):
    return [
        (each.variable, each.detail) for each in troubles.of_last_read(link) if each.code == "tag_unusable"
    ]


async def settle(link, goal, moves=None, reports=None):
    """Cycles, with what a service does between them, until one gives the goal."""
    for _ in range(20):
        with suppress(LinkError):
            await link.reconnect(link.server)
            await link.retry_tags()
            readings = await link.read()
            written = await link.write(moves or {}, {"flow": (0, 2), "damper": (0, 100)}, reports or {})
            if goal(readings, written):
                return readings, written
    raise AssertionError(link.problem)


@pytest.mark.parametrize(
    ("edits", "age"), [({}, 5), ({"10 ms": "1 min"}, 5000), ({"[opcua]": '[opcua]\nmax_age = "0 s"'}, 0)]
)
async def test_reads_allow_a_cached_value(bench, tmp_path, edits, age):
    ages = set()

    async def note(tags, request):
        ages.update([request.MaxAge] if "Level" in tags else [])

    bench.before_read = note
    await make_link(tmp_path, bench.url, edits).survey()
    assert ages == {age}


async def test_slow_tags_cost_their_variables_only_and_come_back(bench, tmp_path, monkeypatch):
    async with make_link(tmp_path, bench.url, allowance=QUICK) as link:
        await link.connect()
        bench.before_read = hanging("Level", "Sampled")
        readings, _ = await settle(
            link, lambda _, written: written.sent == MOVES and len(named(link)) == 1, MOVES
        )
        assert (readings["level"], readings["damper"]) == (None, 50)
        assert named(link)[0][0] == "level" and named(link)[0][1].count("is too slow to read") == 2
        bench.before_read = None
        monkeypatch.setattr(setbacks, "monotonic", lambda: 1e12)
        await settle(link, lambda readings, _: readings["level"] == 40)
        assert named(link) == []


async def test_a_server_that_answers_around_a_slow_tag_keeps_its_session(bench, tmp_path, monkeypatch):
    read = UaClient.read

    async def slow(self, parameters):
        await hanging("Level")([each.NodeId.Identifier for each in parameters.NodesToRead], None)
        return await read(self, parameters)

    async with make_link(tmp_path, bench.url, allowance=2 * QUICK) as link:
        await link.connect()
        monkeypatch.setattr(UaClient, "read", slow)
        readings, _ = await settle(link, lambda *_: True)
    assert (readings["level"], readings["flow"], len(bench.logins)) == (None, 1, 1)


async def test_a_tag_that_fails_whole_reads_costs_its_variable_only(bench, tmp_path):
    async def fail(tags, _):
        if "Level" in tags:
            raise ServiceError(ua.StatusCodes.BadNoCommunication)

    bench.before_read = fail
    async with make_link(tmp_path, bench.url) as link:
        await link.connect()
        readings = await link.read()
    assert (readings["level"], readings["flow"], named(link)[0][0]) == (None, 1, "level")


async def test_a_hiccup_sets_no_tag_aside(bench, tmp_path):
    async def once(*_):
        bench.before_read = None
        await asyncio.sleep(60)

    async with make_link(tmp_path, bench.url, allowance=QUICK) as link:
        await link.connect()
        bench.before_read = once
        with pytest.raises(LinkError, match="No answer"):
            await link.read()
        await link.reconnect(link.server)
        assert None not in (await link.read()).values()


@pytest.mark.parametrize(("slow", "sent"), [("Estimate", MOVES), ("Flow", {"damper": 60})])
async def test_a_tag_that_is_slow_to_write_costs_that_tag_only(bench, tmp_path, monkeypatch, slow, sent):
    async with make_link(tmp_path, bench.url, allowance=QUICK) as link:
        await link.connect()
        bench.before_write = hanging(slow)
        with pytest.raises(WriteUnknown):
            await cycle(link, MOVES, ESTIMATE)
        readings, written = await settle(link, lambda *_: link.connected, MOVES, ESTIMATE)
        assert (written.sent, readings["flow.remote"]) == (sent, slow != "Flow")
        assert ["Beat"] in bench.calls and "too slow to write" in named(link)[0][1]
        bench.before_write = None
        monkeypatch.setattr(setbacks, "monotonic", lambda: 1e12)
        await settle(link, lambda _, written: not written.refused, MOVES, ESTIMATE)
        assert (bench.get("Flow"), bench.get("Estimate"), named(link)) == (1.5, 39, [])


async def test_missing_tags_cost_their_variables_only_and_come_back(bench, tmp_path, monkeypatch):
    bench.delete("Estimate")
    async with make_link(tmp_path, bench.url) as link:
        await link.connect()  # a display tag does not even hold up the start
        bench.delete("Level")
        bench.allow_writes("Flow", False)
        await link.connect()
        readings = await link.read()
        assert (readings["level"], readings["damper"], readings["flow.remote"]) == (None, 50, False)
        assert (await cycle(link, MOVES, ESTIMATE)).sent == {"damper": 60}
        assert [name for name, _ in named(link)] == ["flow", "level"]
        assert "cv.level.estimate_node: nsu=urn:bench;s=Estimate is not a tag" in named(link)[1][1]

        bench.reset()
        monkeypatch.setattr(server, "LOOK_AGAIN", 0)
        await link.retry_tags()
        assert (await cycle(link, MOVES, ESTIMATE), named(link)) == ((MOVES, {}), [])
        bench.delete("Beat")
        with pytest.raises(TagError, match=r"opcua\.heartbeat"):
            await link.connect()


@pytest.mark.parametrize(
    "status", ["BadTooManyOperations", "BadRequestTooLarge", "BadEncodingLimitsExceeded"]
)
async def test_batches_shrink_and_nothing_is_written_twice(bench, tmp_path, status):
    refusals = []

    def at_most(most):
        async def hook(tags, request):
            if len(getattr(request, "NodesToRead", tags)) > most:
                refusals.append(most)
                raise ServiceError(getattr(ua.StatusCodes, status))

        return hook

    bench.before_read, bench.before_write = at_most(3), at_most(1)
    async with make_link(tmp_path, bench.url) as link:
        await link.connect()
        assert await cycle(link, MOVES, ESTIMATE) == (MOVES, {})
        assert bench.calls == [["Flow"], ["Damper"], ["Estimate"], ["Beat"]]
        refusals.clear()
        await link.connect()
        assert (await cycle(link, MOVES, ESTIMATE), refusals) == ((MOVES, {}), [])


async def test_only_the_items_that_a_server_refused_as_too_many_are_sent_again():
    done = []

    async def takes_two(items):
        done.extend(items[:2])
        return [ua.StatusCode(0 if i < 2 else ua.StatusCodes.BadTooManyOperations) for i in range(len(items))]

    assert await Batches().send(range(7), takes_two) == [ua.StatusCode()] * 7
    assert done == list(range(7))


async def test_a_server_that_refuses_every_size_for_a_while_shrinks_nothing():
    async def overloaded(_):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyOperations)

    batches = Batches()
    with pytest.raises(ua.UaStatusCodeError):
        await batches.send(range(7), overloaded)
    assert batches.size == Batches().size


async def test_our_abandoned_session_does_not_lock_us_out(bench, tmp_path, monkeypatch):
    async with Wire(bench.port) as wire, make_link(tmp_path, wire.url, allowance=QUICK) as link:
        await link.connect()
        in_use = InternalSession._current_connections  # noqa: SLF001 (asyncua has no public count)
        monkeypatch.setattr(InternalSession, "max_connections", in_use)
        with pytest.raises(LinkError, match="no free connection"):
            await make_link(tmp_path, bench.url).connect()
        wire.losing = True
        with pytest.raises(LinkError, match="No answer"):
            await link.read()
        wire.losing = False
        await link.reconnect(link.server)
        assert (await cycle(link, MOVES)).sent == MOVES
