"""The certificates folder: our own certificate and key, and the servers that we trust."""

import os
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from controller_service.errors import InputError
from controller_service.opcua.errors import SecurityError

MAX_FILE_SIZE = 1_000_000
Loaded = TypeVar("Loaded")


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey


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
        return [(path, found) for path in self._files(".der", ".pem", ".crt", ".cer") for found in load(path)]

    def check_server(self, certificate: x509.Certificate, uri: str, host: str) -> None:
        """Pass a certificate that is in trusted/, or that an authority in there issued to this host."""
        known = [found for _, found in self.trusted_ones()]
        if certificate not in known:
            issuer = next((authority for authority in known if _issued(certificate, authority)), None)
            if issuer is None:
                raise SecurityError(
                    f"The server's certificate (thumbprint {thumbprint(certificate)}) is not trusted: it is"
                    f" not in {self.trusted}. If it is the right one, add it with `plantmpc cert trust`."
                )
            check_dates(issuer, "The certificate of the server's authority", "Put its new one in trusted/.")
            self._check_not_revoked(certificate)
            if host.lower() not in _hosts(certificate):
                raise SecurityError(
                    f"The server's certificate was issued for another host than {host}. Use the name that it"
                    " holds, or trust this very certificate with `plantmpc cert trust`."
                )
        check_dates(certificate, "The server's certificate", "Renew it there, then `plantmpc cert trust`.")
        if uri not in uris(certificate):
            raise SecurityError(
                f"The server's certificate has the wrong URI: it names {uris(certificate)}, but the server"
                f" calls itself {uri!r}. Renew the certificate on the server."
            )
        key = certificate.public_key()
        if not isinstance(key, rsa.RSAPublicKey) or key.key_size < 2048:
            raise SecurityError("The server's key is not RSA of 2048 bits or more. Renew its certificate.")

    def _check_not_revoked(self, certificate: x509.Certificate) -> None:
        for path in self._files(".crl"):
            revoked = _parse(path, "a revocation list", x509.load_pem_x509_crl, x509.load_der_x509_crl)
            listed = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
            if revoked.issuer == certificate.issuer and listed is not None:
                raise SecurityError(f"The server's certificate is revoked in {path}. Renew it on the server.")

    def _files(self, *suffixes: str) -> Iterator[Path]:
        # Hidden files are what other systems leave behind when a folder is copied.
        return (path for path in self.trusted.glob("[!.]*") if path.suffix.lower() in suffixes)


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
    return _parse(path, "a certificate", x509.load_pem_x509_certificates, lambda data: [first_of(data)])


def first_of(chain: bytes) -> x509.Certificate:
    """Servers send their own certificate with those of its issuers run on after it."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def load_identity(certificate_file: Path, key_file: Path, password: str | None = None) -> Identity:
    certificate = load(certificate_file)[0]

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
    return Identity(certificate, key)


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
    return _other_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)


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


def _other_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return x509.SubjectAlternativeName([])


def _hosts(certificate: x509.Certificate) -> list[str]:
    names = _other_names(certificate)
    addresses = [str(address) for address in names.get_values_for_type(x509.IPAddress)]
    return [name.lower() for name in names.get_values_for_type(x509.DNSName)] + addresses


def _issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        constraints = authority.extensions.get_extension_for_class(x509.BasicConstraints).value
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False
    # Many servers mark their own certificate as an authority's. Trusting a server trusts that server only.
    return constraints.ca and not uris(authority)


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
