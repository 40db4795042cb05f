"""Certificates, secrets and logins, as far as they need no secured server."""

import logging
import os
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding

from controller_service.config.opcua import PASSWORD_VARIABLE
from controller_service.errors import InputError
from controller_service.opcua import SecurityError
from controller_service.opcua.security.certificates import Certificates, chain_of, der
from controller_service.opcua.security.trust import check_server
from tests.opcua.bench import make_link

KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))
NOW, DAY = datetime.now(UTC), timedelta(days=1)
SECURED = {'security = "none"': ""}


def named(name):
    return x509.Name.from_rfc4514_string(f"CN={name}")


def issue(name="plc", *, by=None, key=KEY, uri="urn:plc", days=(-1, 1), ca=False):
    names = [x509.DNSName("plc"), *([x509.UniformResourceIdentifier(uri)] if uri else [])]
    builder = x509.CertificateBuilder(
        named(by or name),
        named(name),
        KEY.public_key(),
        x509.random_serial_number(),
        *(NOW + n * DAY for n in days),
    )
    builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
    return builder.add_extension(x509.BasicConstraints(ca, None), True).sign(key, hashes.SHA256())


@pytest.fixture
def folder(tmp_path):
    return Certificates(tmp_path / "certificates")


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"days": (-9, -2)}, "expired on"),
        ({"days": (2, 9)}, "not valid until"),
        ({"uri": "urn:x"}, "wrong URI"),
    ],
)
def test_pinning_does_not_excuse_a_bad_certificate(folder, traits, message):
    certificate = issue(**traits)
    folder.trust(certificate)
    with pytest.raises(SecurityError, match=message):
        check_server(folder, [certificate], "urn:plc", "plc")


def test_a_pin_is_for_one_certificate_at_any_address(folder):
    pinned = issue(ca=True)
    folder.trust(pinned)
    check_server(folder, chain_of(der(pinned) + der(issue("site"))), "urn:plc", "127.0.0.1")
    for other in (issue(), issue("other", by="plc")):
        with pytest.raises(SecurityError, match="not trusted"):
            check_server(folder, [other], "urn:plc", "plc")


def test_an_authority_vouches_for_its_hosts_until_it_revokes_them(folder):
    folder.trusted.mkdir(parents=True)
    authority = issue("site", uri=None, ca=True).public_bytes(Encoding.PEM)
    (folder.trusted / "site.CRT").write_text(authority.decode(), encoding="utf-16")
    certificate = issue(by="site")
    check_server(folder, [certificate], "urn:plc", "PLC")
    with pytest.raises(SecurityError, match="another host"):
        check_server(folder, [certificate], "urn:plc", "other")
    with pytest.raises(SecurityError, match="not trusted"):
        check_server(folder, [issue(by="site", key=OTHER_KEY)], "urn:plc", "plc")
    entry = x509.RevokedCertificateBuilder(certificate.serial_number, NOW).build()
    revoked = x509.CertificateRevocationListBuilder(named("site"), NOW, NOW + DAY, [], [entry])
    (folder.trusted / "site.crl").write_bytes(revoked.sign(KEY, hashes.SHA256()).public_bytes(Encoding.DER))
    with pytest.raises(SecurityError, match="revoked"):
        check_server(folder, [certificate], "urn:plc", "plc")


def test_our_certificate_is_made_only_on_request_and_never_lost(folder, tmp_path):
    with pytest.raises(InputError, match="plantmpc cert make"):
        make_link(tmp_path, None, SECURED)
    assert not folder.certificate_file.parent.exists()
    first = folder.make("bench ü", 30)
    assert make_link(tmp_path, None, SECURED).certificate_expiry == first.not_valid_after_utc
    assert os.name == "nt" or folder.key_file.stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="--replace"):
        folder.make("bench", 30)
    old_key = folder.key_file.read_bytes()
    assert folder.make("bench", 30, replace=True) == folder.ours().certificate != first
    assert {der(first), old_key} <= {path.read_bytes() for path in folder.key_file.parent.iterdir()}
    folder.key_file.write_bytes(old_key)
    with pytest.raises(InputError, match="is not the RSA key of"):
        folder.ours()


async def test_there_is_no_falling_back_to_an_open_channel(bench, folder, tmp_path):
    folder.make("bench", 30)
    with pytest.raises(SecurityError, match=r'does not offer security = "encrypt".*It offers: none'):
        await make_link(tmp_path, bench.url, SECURED).connect()


async def test_a_password_goes_in_clear_only_on_request_and_is_never_logged(
    bench, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv(PASSWORD_VARIABLE, "s3cret")
    caplog.set_level(logging.DEBUG)
    with pytest.raises(SecurityError, match="in clear"):
        await make_link(tmp_path, bench.url, {"[opcua]": '[opcua]\nuser = "apc"'}).connect()
    edits = {"[opcua]": '[opcua]\nuser = "apc"\nallow_clear_password = true'}
    async with make_link(tmp_path, bench.url, edits) as link:
        await link.connect()
        assert link.connected
    ours = [record.getMessage() for record in caplog.records if record.threadName == "MainThread"]
    assert "s3cret" not in str(ours)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[opcua]", '[opcua]\npassword = "s3cret"', "opcua.password: keep it out"),
        ("tcp://", "tcp://apc:s3cret@", "opcua.url: an address cannot hold a login"),
        ("[opcua]", '[opcua]\nuser = "apc"', "needs a password"),
        ("[opcua]", '[opcua]\nuser = "apc"\npassword_file = "gone"', "gone: cannot be read"),
        ("[opcua]", '[opcua]\nuser_key = "k"', "opcua.user_certificate: is missing"),
    ],
)
def test_a_wrong_login_is_explained_without_its_secret(tmp_path, monkeypatch, old, new, message):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    with pytest.raises(InputError, match=message) as error:
        make_link(tmp_path, None, {old: new})
    assert "s3cret" not in str(error.value)
