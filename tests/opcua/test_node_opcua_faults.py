"""Status codes, mode words, hidden limits, one slot and a failover, on an independent server."""

import asyncio

import pytest
from asyncua.ua import StatusCodes

from controller_service.config import load_config
from controller_service.opcua import Link, LinkError, TagError
from tests.opcua.bench import Wire
from tests.opcua.plc import Plc
from tests.opcua.test_node_opcua import moves

REMOTE = """remote = 'nsu=urn:vendor:plc;s="FC1"."Remote"'"""
MODE, STATUS = """'nsu=urn:vendor:plc;s="FC1"."Mode"'""", """'nsu=urn:vendor:plc;s="FC1"."Status"'"""
WORDS = f'remote = {{ node = {MODE}, equals = ["RCAS"] }}\nwindup_low = {{ node = {STATUS}, bit = 4 }}'


def link_to(plc, folder, urls, keys=WORDS, **options):
    file = plc.controller_file(folder)
    file.write_text(file.read_text().replace(REMOTE, keys).replace(f'"{plc.url}"', str(urls)))
    return Link(load_config(file), speed=100, **options)


@pytest.mark.slow
async def test_what_plants_have(tmp_path):
    first, second = Plc(tmp_path / "a", sessions=1), Plc(tmp_path / "b")
    await asyncio.gather(*(asyncio.to_thread(plc.__enter__) for plc in (first, second)))
    try:
        await words_and_statuses(first, tmp_path)
        await one_slot(first, tmp_path)
        await failover(first, second, tmp_path)
    finally:
        first.__exit__()
        second.__exit__()


async def words_and_statuses(plc, folder):
    with pytest.raises(TagError, match="0 = OOS, 1 = Manual, 2 = Auto, 3 = RCas"):
        await link_to(plc, folder, [plc.url], f"remote = {MODE}").connect()
    plc.state({"hiddenLimit": 2})
    async with link_to(plc, folder, [plc.url]) as link:
        await link.connect()
        assert await moves(link, 11.5)  # three tags in the write, and eleven in the read
        readings = await link.read()
        assert (readings["flow.remote"], readings["flow.windup_low"], readings["level"] > 0) == (
            True,
            False,
            True,
        )

        statuses = {'"LI1"."PV"': StatusCodes.GoodLocalOverride, '"TI2"."PV"': 0x0700, '"FC1"."SP"': 0x0600}
        plc.state({"statuses": statuses, '"FC1"."Mode"': 1, '"FC1"."Status"': 0b10001})
        expected = {"level": None, "temperature": None, "flow": 10, "flow.remote": False}
        expected |= {"flow.windup_high": True, "flow.windup_low": True}
        assert expected.items() <= (await link.read()).items()
    plc.state({"statuses": {}})


async def one_slot(plc, folder):
    async with Wire(plc.settings["port"]) as wire, link_to(plc, folder, [wire.url], allowance=0.5) as link:
        await link.connect()
        wire.losing = True
        with pytest.raises(LinkError, match="No answer"):
            await link.read()
        wire.losing = False
        assert plc.state()["sessions"] == 1
        await link.reconnect(link.server)
        assert await moves(link, 12.5)


async def failover(first, second, folder):
    async with link_to(first, folder, [first.url, second.url]) as link:
        await link.connect()
        used, spare = first, second
        for flow, failure in ((6.0, {"level": 1}), (7.0, {"state": "Suspended"}), (8.0, None)):
            assert await moves(link, 13.0)
            assert link.url == used.url
            if failure:
                used.state(failure)
            else:
                used.kill()
            assert await moves(link, flow)
            assert spare.state()['"FC1"."RSP"'] == flow
            if failure:
                assert used.state({"level": 255, "state": "Running"})['"FC1"."RSP"'] == 13
                await link.reconnect(next(each for each in link.servers if each.url == used.url))
            used, spare = spare, used
