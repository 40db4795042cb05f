"""The link and the commands against an independent, strict server."""

import asyncio
import shutil

import pytest
from asyncua import Client, ua

from controller_service.config import load_config
from controller_service.config.opcua import PASSWORD_VARIABLE
from controller_service.errors import InputError, RunError
from controller_service.opcua import Link, LinkError, SecurityError
from controller_service.opcua.security.certificates import Certificates, thumbprint
from controller_service.opcua.security.endpoints import POLICIES
from tests.opcua.plc import PASSWORD, Plc
from tests.opcua.test_commands import ids, run

FREE = {"flow": (5, 15), "damper": (0, 1000)}
LOGIN = 'user = "apc"'


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A server, a folder that it and we both trust, and a user's folder."""
    root = tmp_path_factory.mktemp("secured")
    ours, user = Certificates(root / "ours"), Certificates(root / "user")
    with Plc(root / "plc", secure=True, channelLifetime=2000, sessionTimeout=1500) as plc:
        plc.trust(ours.make("tank", 30))
        plc.trust(user.make("engineer", 30), "users")
        ours.trust(plc.certificate)
        yield plc


@pytest.fixture
def folder(secured, tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    shutil.copytree(secured.folder.parent / "ours", tmp_path / "certificates")
    return tmp_path


def link_to(plc, folder, *security):
    return Link(load_config(plc.controller_file(folder, *security)), speed=100)


async def moves(link, flow):
    await link.read()
    written = await link.write({"flow": flow, "damper": 600.2}, FREE, {"dcs.in_control": False})
    return written == ({"flow": flow, "damper": 600}, {})


@pytest.mark.slow
async def test_limits_slots_and_a_namespace_that_moves(tmp_path):
    plc = Plc(tmp_path / "plc")
    async with link_to(plc, tmp_path) as link:
        with plc:
            # The server is as strict as this test takes it to be.
            async with Client(plc.url) as plain:
                node = plain.get_node('ns=2;s="FC1"."RSP"')
                with pytest.raises(ua.uaerrors.BadWriteNotSupported):
                    await node.write_value(11.0, ua.VariantType.Float)
                with pytest.raises(ua.uaerrors.BadTooManyOperations):
                    await plain.read_values([node] * 4)
            for _ in range(4):  # more than it has slots for
                await link.connect()
            assert await moves(link, 11.5)
            async with link_to(plc, tmp_path) as second, link_to(plc, tmp_path) as third:
                await second.connect()
                with pytest.raises(LinkError, match="no free connection"):
                    await third.connect()
        with pytest.raises(LinkError):
            await link.read()
        with Plc(tmp_path / "plc", port=plc.settings["port"], padding=3, racks=2) as restarted:
            await link.connect()
            assert await moves(link, 12.5)
            assert restarted.state()['"FC1"."RSP"'] == 12.5
            assert not link.second_writer
            spares = ids(await asyncio.to_thread(run, "browse", plc.url, "spare", "--limit", 2000))
            assert set(spares) == {f"nsu=urn:vendor:plc;s=Spare{a}.{b}" for a in (0, 1) for b in range(510)}


@pytest.mark.parametrize("security", ["encrypt", "sign"])
@pytest.mark.parametrize("policy", POLICIES)
async def test_every_policy(secured, folder, security, policy):
    async with link_to(secured, folder, f'{LOGIN}\nsecurity = "{security}"\npolicy = "{policy}"') as link:
        await link.connect()
        assert await moves(link, 11.5)


async def test_a_certificate_logs_in(secured, folder):
    for name, accepted in (("user", True), ("ours", False)):
        files = secured.folder.parent / name / "plantmpc"
        async with link_to(
            secured, folder, f"user_certificate = '{files}.der'\nuser_key = '{files}.key'"
        ) as link:
            if accepted:
                await link.connect()
                assert await moves(link, 11.5)
            else:
                with pytest.raises(SecurityError, match="does not accept the user_certificate"):
                    await link.connect()


async def test_an_idle_session_outlives_its_time_out_and_its_keys(secured, folder):
    (folder / "secret").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    async with link_to(secured, folder, f'{LOGIN}\npassword_file = "secret"') as link:
        await link.connect()
        await asyncio.sleep(3)  # twice the session's time-out
        assert await moves(link, 11.5)
        assert secured.state()["renewals"] >= 1


async def test_each_refusal_says_which_it_is(secured, folder, monkeypatch):
    async def refused(message, security=LOGIN):
        async with link_to(secured, folder, security) as link:
            with pytest.raises(SecurityError, match=message):
                await link.connect()

    await refused('does not offer security = "none"', 'security = "none"')
    await refused("another kind of login.*user", "")
    monkeypatch.setenv(PASSWORD_VARIABLE, "wrong")
    for _ in range(3):  # more than it has slots for
        await refused("Wrong user name or password")
    ours = Certificates(folder / "certificates")
    await refused(f"does not trust the controller's.*{thumbprint(ours.make('tank', 30, replace=True))}")
    shutil.rmtree(ours.trusted)
    await refused(f"{thumbprint(secured.certificate)}.*is not trusted")
    ours.make("tank", -0.5, replace=True)
    await refused("controller's certificate.*expired")


def test_a_server_is_trusted_only_after_its_thumbprint_is_confirmed(secured, folder):
    file, trusted = secured.controller_file(folder, LOGIN), folder / "certificates" / "trusted"
    mark = thumbprint(secured.certificate)
    shutil.rmtree(trusted)
    with pytest.raises(RunError, match="not trusted"):
        run("cert", "trust", file, input="n\n")
    with pytest.raises(InputError, match="showed another"):
        run("cert", "trust", file, "--thumbprint", mark[:-1])
    assert not trusted.exists()
    assert mark in run("cert", "trust", file, input="y\n").stdout
    assert "LI1" in run("browse", file).stdout
    shutil.rmtree(trusted)
    options = secured.url, "--certificates", trusted.parent
    run("cert", "trust", *options, "--thumbprint", bytes.fromhex(mark).hex(":"))
    assert "LI1" in run("browse", *options, "--user", "apc").stdout
