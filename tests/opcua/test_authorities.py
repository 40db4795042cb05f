"""A site's certificate authorities, refused passwords, and servers that offer nothing but security."""

from asyncio import to_thread

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection
from cryptography.hazmat.primitives.serialization import Encoding

from controller_service.errors import RunError
from controller_service.opcua import SecurityError, troubles
from controller_service.opcua.security import lockout
from controller_service.opcua.security.certificates import Certificates, thumbprint
from controller_service.opcua.security.trust import check_server
from tests.opcua.bench import cycle, edited, make_link
from tests.opcua.site import AREA, PLC, ROOT, issue, revocations, server_of
from tests.opcua.test_commands import ids, run

SIGNED = {'security = "none"': 'security = "sign"'}
GDS, OLD, FLAT = issue("gds", uri="urn:gds"), issue("old", ROOT, days=-1), issue("flat", depth=0)
BELOW_FLAT, IMPOSTOR = issue("below", FLAT), issue("area")


@pytest.mark.parametrize(
    ("trusted", "shown", "refusal"),
    [
        ([ROOT], [server_of(ROOT)], ""),
        ([ROOT], [PLC, AREA], ""),
        ([ROOT, AREA], [PLC], ""),
        ([AREA], [PLC], ""),
        ([GDS], [server_of(GDS)], ""),
        ([ROOT, AREA, revocations(ROOT, OLD), revocations(AREA)], [PLC], ""),
        ([ROOT], [PLC], "not trusted.*every authority from 'CN=area'"),
        ([GDS], [PLC, AREA, ROOT], "not trusted"),
        ([IMPOSTOR], [PLC, AREA], "not trusted"),
        ([ROOT], [server_of(PLC), PLC, AREA], "not trusted"),
        ([FLAT], [server_of(BELOW_FLAT), BELOW_FLAT], "not trusted"),
        ([ROOT], [server_of(OLD), OLD], "authority expired"),
        ([ROOT], [issue("plc", ROOT, ca=False)], "another host"),
        ([ROOT, revocations(AREA, PLC)], [PLC, AREA], "certificate is revoked"),
        ([PLC, revocations(AREA, PLC)], [PLC], "certificate is revoked"),
        ([ROOT, AREA, revocations(ROOT, AREA)], [PLC], "authority is revoked"),
        ([AREA, revocations(IMPOSTOR)], [PLC], "not signed by"),
    ],
)
def test_a_chain_of_authorities(tmp_path, trusted, shown, refusal):
    folder, chain = Certificates(tmp_path), [each for each, _ in shown]
    folder.trusted.mkdir()
    (folder.trusted / "site.pem").write_bytes(
        b"".join(each.public_bytes(Encoding.PEM) for each, _ in trusted)
    )
    if refusal:
        with pytest.raises(SecurityError, match=refusal):
            check_server(folder, chain, "urn:plc", "127.0.0.1")
    else:
        found = check_server(folder, chain, "urn:plc", "127.0.0.1")
        assert found[0] == chain[0] and found[-1] == trusted[0][0]


async def test_a_server_with_secure_endpoints_only(partner, tmp_path, monkeypatch):
    folder = Certificates(tmp_path / "certificates")
    options = "--certificates", tmp_path / "certificates"
    folder.make("bench", 365)
    partner.close_open_endpoint()
    await to_thread(run, "cert", "trust", partner.url, *options, "--thumbprint", thumbprint(PLC[0]))
    assert ids(await to_thread(run, "browse", partner.url, "surge", *options)) == ["nsu=urn:bench;s=Level"]
    async with make_link(tmp_path, partner.url, SIGNED) as link:
        await link.connect()
        assert list(troubles.of_certificates(link)) == []

        (pin,) = folder.trusted.iterdir()
        pin.unlink()
        folder.trust(AREA[0])
        await link.connect()
        assert (await cycle(link, {"flow": 1.5})).sent == {"flow": 1.5}
        ends = f"{partner.url} on {AREA[0].not_valid_after_utc:%Y-%m-%d}"
        assert list(troubles.of_certificates(link)) == [("server_certificate_expiring", "", ends)]

    # Against the specification, some servers give no open channel even to list their endpoints.
    select = SecureConnection.select_policy

    def strict(self, uri, *rest):
        if uri.endswith("#None"):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSecurityPolicyRejected)
        select(self, uri, *rest)

    monkeypatch.setattr(SecureConnection, "select_policy", strict)
    file = edited(
        tmp_path,
        SIGNED
        | {
            "opc.tcp://127.0.0.1:1": partner.url,
            "[opcua]": '[opcua]\npolicy = "Basic256Sha256"\ntimeout = "0.5 s"',
        },
    )
    with pytest.raises(RunError, match="copy its certificate into trusted/"):
        await to_thread(run, "cert", "trust", file)
    folder.trust(PLC[0])
    assert ids(await to_thread(run, "browse", file, "surge")) == ["nsu=urn:bench;s=Level"]


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_refused_password_waits_for_a_change_or_a_long_time(bench, tmp_path, monkeypatch, restarts):
    secret, bench.password = tmp_path / "secret", "new"
    secret.write_text("old")
    edits = {"[opcua]": '[opcua]\nuser = "apc"\npassword_file = "secret"\nallow_clear_password = true'}
    first = make_link(tmp_path, bench.url, edits)

    async def connect():
        async with make_link(tmp_path, bench.url, edits, folder=tmp_path) if restarts else first as link:
            await link.connect()

    async def refused(times):
        for _ in range(times):
            with pytest.raises(SecurityError, match=r"Wrong user name or password.*when it changes"):
                await connect()

    await refused(4)
    secret.write_text("wrong too")
    await refused(4)
    assert bench.logins == ["old", "wrong too"]
    monkeypatch.setattr(lockout, "BACK_OFF", 0)
    await refused(1)
    monkeypatch.undo()
    secret.write_text("new")
    await connect()
    assert bench.logins == ["old", "wrong too", "wrong too", "new"]
