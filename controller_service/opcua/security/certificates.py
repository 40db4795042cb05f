"""Certificates and keys: ours, and the folder that holds them with those that we trust."""

import os
import re
import socket
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller_service.errors import InputError
from controller_service.opcua.errors import SecurityError

MAX_FILE_SIZE = 20_000_000  # a large site's revocation list takes megabytes
Loaded = TypeVar("Loaded")
Extension = TypeVar("Extension", bound=x509.ExtensionType)
_PEM_CRL = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.DOTALL)


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    issuers: tuple[x509.Certificate, ...] = ()  # those that follow it in its file


class Certificates:
    def __init__(self, folder: Path) -> None:
        self.certificate_file = folder / "plantmpc.der"
        self.key_file = folder / "plantmpc.key"
        self.trusted = folder / "trusted"

    def ours(self) -> Identity:
        if not os.path.lexists(self.certificate_file):
            raise InputError(
                f"{self.certificate_file}: the controller has no certificate; make one with `plantmpc cert"
                ' make`, or write security = "none" in [opcua] for a server without security'
            )
        identity = load_identity(self.certificate_file, self.key_file)
        if not uris(identity.certificate):
            raise InputError(
                f"{self.certificate_file}: names no application URI; have it issued with one as a subject"
                " alternative name, or use `plantmpc cert make --replace`"
            )
        return identity

    def make(self, name: str, days: int, replace: bool = False) -> x509.Certificate:
        """A self-signed certificate. One that it replaces is kept beside it."""
        present = [path for path in (self.certificate_file, self.key_file) if os.path.lexists(path)]
        if present and not replace:
            raise InputError(
                f"{present[0]}: exists already; add --replace for a new certificate, which the DCS must then"
                " be told to trust"
            )
        identity = self_signed(name, days)
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        try:
            for path in present:
                path.rename(f"{path}.until-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be set aside ({error.strerror})") from None
        _create(self.key_file, identity.key.private_bytes(serialization.Encoding.PEM, *plain), 0o600)
        _create(self.certificate_file, der(identity.certificate))
        return identity.certificate

    def trust(self, certificate: x509.Certificate) -> Path:
        path = self.trusted / f"{thumbprint(certificate)}.der"
        if not os.path.lexists(path):
            _create(path, der(certificate))
        return path

    def trusted_ones(self) -> list[tuple[Path, x509.Certificate]]:
        def from_pem(data: bytes) -> list[x509.Certificate]:
            only_lists = _PEM_CRL.search(data) and b"BEGIN CERTIFICATE" not in data
            return [] if only_lists else x509.load_pem_x509_certificates(data)

        files = self._files(".der", ".pem", ".crt", ".cer")
        return [(path, each) for path in files for each in _parse(path, "a certificate", from_pem, chain_of)]

    def revocation_lists(self) -> list[tuple[Path, x509.CertificateRevocationList]]:
        def from_pem(data: bytes) -> list[x509.CertificateRevocationList]:
            return [x509.load_pem_x509_crl(block) for block in _PEM_CRL.findall(data)]

        what, found = "a revocation list", []
        for path in self._files(".crl", ".pem"):
            if path.suffix.lower() == ".pem":  # it may hold certificates, lists or both
                lists = _parse(path, what, from_pem, lambda _: [])
            else:
                lists = _parse(
                    path,
                    what,
                    lambda data: from_pem(data) or [x509.load_pem_x509_crl(data)],
                    lambda data: [x509.load_der_x509_crl(data)],
                )
            found += [(path, each) for each in lists]
        return found

    def _files(self, *suffixes: str) -> list[Path]:
        # Hidden files are what other systems leave behind when a folder is copied.
        return sorted(path for path in self.trusted.glob("[!.]*") if path.suffix.lower() in suffixes)


def self_signed(name: str, days: int) -> Identity:
    """With the extensions that OPC UA part 6 asks of an application's certificate."""
    key = rsa.generate_private_key(65537, 2048)
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    label = "".join(letter if letter.isascii() and letter.isalnum() else "-" for letter in name)[:50]
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"plantmpc {label}"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "plantmpc"),
        ]
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:plantmpc:{label}"), x509.DNSName(host)]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a PLC's clock is often set to local time
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    return Identity(certificate, key)


def load(path: Path) -> list[x509.Certificate]:
    """The certificates in a DER or PEM file."""
    return _parse(path, "a certificate", x509.load_pem_x509_certificates, chain_of)


def chain_of(data: bytes) -> list[x509.Certificate]:
    """Servers send their own certificate with those of its issuers run on after it."""
    chain: list[x509.Certificate] = []
    while not chain or data.startswith(b"\x30\x82"):  # a DER sequence, with its length in two bytes
        end = 4 + int.from_bytes(data[2:4])
        chain.append(x509.load_der_x509_certificate(data[:end]))
        data = data[end:]
    return chain


def load_identity(certificate_file: Path, key_file: Path, password: str | None = None) -> Identity:
    certificate, *issuers = load(certificate_file)

    def unlock(data: bytes) -> object:
        read = (
            serialization.load_pem_private_key
            if b"-----BEGIN" in data
            else serialization.load_der_private_key
        )
        try:
            return read(data, None)
        except TypeError:  # it is encrypted
            return read(data, (password or "").encode())

    key = _parse(key_file, "a private key that we have the password for, or that needs none", unlock, unlock)
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_file}: is not the RSA key of {certificate_file}; use the pair made together")
    return Identity(certificate, key, tuple(issuers))


def check_dates(certificate: x509.Certificate, whose: str, cure: str) -> None:
    start, end, now = certificate.not_valid_before_utc, certificate.not_valid_after_utc, datetime.now(UTC)
    if now > end:
        raise SecurityError(f"{whose} expired on {end:%Y-%m-%d}. {cure}")
    if now < start:
        raise SecurityError(f"{whose} is not valid until {start:%Y-%m-%d %H:%M} UTC. Check both clocks.")


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, because that is the one which OPC UA servers show. Trust compares whole certificates."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def thumbprints(certificate: x509.Certificate) -> tuple[str, str]:
    return thumbprint(certificate), certificate.fingerprint(hashes.SHA256()).hex().upper()


def uris(certificate: x509.Certificate) -> list[str]:
    names = extension(certificate, x509.SubjectAlternativeName)
    return names.get_values_for_type(x509.UniformResourceIdentifier) if names else []


def extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType, ValueError):
        return None


def describe(certificate: x509.Certificate) -> str:
    rows = {
        "Subject": certificate.subject.rfc4514_string(),
        "Issuer": certificate.issuer.rfc4514_string(),
        "URI": ", ".join(uris(certificate)),
        "Valid": f"{certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}",
        "Thumbprint": thumbprint(certificate),
        "SHA-256": thumbprints(certificate)[1],
    }
    return "\n".join(f"{label:<11} {''.join(filter(str.isprintable, text))}" for label, text in rows.items())


def _parse(
    path: Path, what: str, from_pem: Callable[[bytes], Loaded], from_der: Callable[[bytes], Loaded]
) -> Loaded:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE)
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):  # PEM text, as PowerShell saves it
            data = data.decode("utf-16").encode()
        return from_pem(data) if b"-----BEGIN" in data else from_der(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its owner") from None
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InputError(f"{path}: is not {what}, in PEM or DER form; replace or remove it") from None


def _create(path: Path, content: bytes, mode: int = 0o644) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); check the folder") from None
