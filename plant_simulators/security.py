"""The secured server: its certificate, the clients that it trusts, and its login."""

import hashlib
import hmac
import ipaddress
import os
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.validator import CertificateValidator
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.status_codes import StatusCodes
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

APPLICATION_URI = "urn:plantmpc:simulated-plant"
POLICIES = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_Sign,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_Sign,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_Sign,
]


@dataclass(frozen=True)
class Security(UserManager):
    """A folder with server.der, server-key.pem, trusted/ and rejected/, each made if it is missing.

    A client gets in once its certificate is in trusted/, which is read at every connection.
    """

    folder: Path
    user: str | None = None
    password: str = field(default="", repr=False)

    @property
    def certificate(self) -> Path:
        return self.folder / "server.der"

    @property
    def trusted(self) -> Path:
        return self.folder / "trusted"

    async def apply(self, server: Server, host: str) -> None:
        key = self.folder / "server-key.pem"
        try:
            self._prepare(key, host)
            await server.load_certificate(self.certificate)
            await server.load_private_key(key)
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(
                f"{self.folder} cannot hold the server's certificate and key ({error}). Name a new folder."
            ) from None
        server.set_security_policy(POLICIES)
        logins: list[type] = (
            [ua.UserNameIdentityToken] if self.user else [ua.AnonymousIdentityToken, ua.X509IdentityToken]
        )
        server.set_identity_tokens(logins)
        server.set_certificate_validator(self._validate)
        server.iserver.set_user_manager(self)

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> User | None:
        """Asked by asyncua at each login. A session may claim any certificate; this one was proved."""
        if not certificate or not self._trusts(certificate):
            return None
        known = username == self.user and hmac.compare_digest(
            (password or "").encode(), self.password.encode()
        )
        return User(role=UserRole.User) if known or not self.user else None

    async def _validate(self, certificate: x509.Certificate, client: ua.ApplicationDescription) -> None:
        await CertificateValidator().validate(certificate, client)
        der = certificate.public_bytes(Encoding.DER)
        if not self._trusts(der):
            rejected = self.folder / "rejected"
            with suppress(OSError):
                if len(list(rejected.iterdir())) < 100:  # strangers must not fill the disk
                    (rejected / f"{hashlib.sha1(der).hexdigest()}.der").write_bytes(der)
            raise ServiceError(StatusCodes.BadCertificateUntrusted)

    def _trusts(self, der: bytes) -> bool:
        for path in self.trusted.glob("*"):
            with suppress(OSError, ValueError):
                data = path.read_bytes()
                if der == data or der == x509.load_pem_x509_certificate(data).public_bytes(Encoding.DER):
                    return True
        return False

    def _prepare(self, key_file: Path, host: str) -> None:
        for folder in (self.trusted, self.folder / "rejected"):
            folder.mkdir(parents=True, exist_ok=True)
        if key_file.exists() or self.certificate.exists():
            return
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(APPLICATION_URI)]
        for name in dict.fromkeys([socket.gethostname(), "localhost", "127.0.0.1", host]):
            try:
                names.append(x509.IPAddress(ipaddress.ip_address(name)))
            except ValueError:
                names.append(x509.DNSName(name))
        key = cert_gen.generate_private_key()
        certificate = cert_gen.generate_self_signed_app_certificate(
            key, "plantmpc simulated plant", {}, names, [ExtendedKeyUsageOID.SERVER_AUTH], days=3650
        )
        with open(key_file, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(cert_gen.dump_private_key_as_pem(key))
        self.certificate.write_bytes(certificate.public_bytes(Encoding.DER))
