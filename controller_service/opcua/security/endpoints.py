"""Choosing a secure endpoint and logging in, with a sentence for each way in which that fails."""

import os
from contextlib import suppress
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies as policies
from cryptography import x509

from controller_service.config.files import read_text
from controller_service.config.opcua import PASSWORD_VARIABLE, Connection
from controller_service.errors import InputError
from controller_service.opcua.errors import LoginRefused, SecurityError
from controller_service.opcua.security import certificates, trust

POLICIES: dict[str, Any] = {  # the strongest first
    "Aes256_Sha256_RsaPss": policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": policies.SecurityPolicyBasic256Sha256,
}
MODES = {
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}


class Credentials:
    """Everything that the settings point to, read afresh so that a renewed file needs no restart."""

    def __init__(self, settings: Connection, url: str | None = None) -> None:
        self._settings, self._url = settings, url or settings.urls[0]
        self.server_expiry: datetime | None = None  # of the server's certificate, or sooner of its issuers'
        self._folder = certificates.Certificates(settings.certificates)
        self.ours = None if settings.security == "none" else self._folder.ours()
        self.password = _password(settings)
        self._user = None
        if settings.user_certificate and settings.user_key:
            self._user = certificates.load_identity(
                settings.user_certificate, settings.user_key, self.password
            )

    def secure(self, client: Client, endpoint: ua.EndpointDescription, ours: certificates.Identity) -> None:
        """Set a new client up for a signed channel to a server that we trust."""
        whose = f"The controller's certificate, {self._folder.certificate_file},"
        certificates.check_dates(ours.certificate, whose, "Renew it with `plantmpc cert make --replace`.")
        theirs = self._trusted(endpoint.ServerCertificate, endpoint)
        policy = POLICIES[_policy(endpoint)](
            theirs, ours.certificate, ours.key, endpoint.SecurityMode, host_cert_chain=list(ours.issuers)
        )
        client.application_uri = certificates.uris(ours.certificate)[0]
        client.security_policy = policy
        client.uaclient.set_security(policy)

    def guesses(self) -> list[ua.EndpointDescription]:
        """The endpoints that a server may have, if it is one whose own certificate we trust."""
        settings = self._settings
        return [
            ua.EndpointDescription(
                Server=ua.ApplicationDescription(ApplicationUri=ua.String(uri)),
                ServerCertificate=ua.ByteString(certificates.der(certificate)),
                SecurityMode=MODES[settings.security],
                SecurityPolicyUri=POLICIES[name].URI,
            )
            for _, certificate in self._folder.trusted_ones()
            for uri in certificates.uris(certificate)[:1]
            for name in ([settings.policy] if settings.policy else POLICIES)
        ]

    async def log_in(self, client: Client, endpoint: ua.EndpointDescription) -> None:
        settings, tokens = self._settings, ua.UserTokenType
        token = tokens.UserName if settings.user else tokens.Certificate if self._user else tokens.Anonymous
        offered = {each.TokenType for each in endpoint.UserIdentityTokens or []}
        if offered and token not in offered:
            keys = {
                tokens.Anonymous: "no login",
                tokens.UserName: "user",
                tokens.Certificate: "user_certificate",
            }
            choices = " or ".join(key for kind, key in keys.items() if kind in offered) or "none that we have"
            raise SecurityError(f"The server needs another kind of login in [opcua]; it takes {choices}.")
        if settings.user and settings.security != "encrypt" and not settings.allow_clear_password:
            if client.server_policy(token).SecurityPolicyUri == policies.SecurityPolicyNone.URI:
                raise SecurityError(
                    "The password would cross the network in clear, so it was not sent. Use security ="
                    ' "encrypt", or write allow_clear_password = true.'
                )
            # Encrypting it for a stranger would be no better.
            peer = client.security_policy.peer_certificate
            with_issuers = peer and (endpoint.ServerCertificate or b"").startswith(peer)
            self._trusted(endpoint.ServerCertificate if with_issuers else peer, endpoint)
        if self._user:
            certificates.check_dates(self._user.certificate, "The user_certificate", "Have it renewed.")
            client.user_private_key = self._user.key
        await self.activate(client)

    async def activate(self, client: Client) -> None:
        certificate = self._user.certificate if self._user else None
        await client.activate_session(self._settings.user, self.password, certificate)

    def explain(self, status: str) -> SecurityError | None:
        """What a server means by a status code while we connect."""
        settings = self._settings
        if status in ("BadUserAccessDenied", "BadUserSignatureInvalid") or status.startswith("BadIdentity"):
            if settings.user:
                problem = f"Wrong user name or password: the server refused the login of {settings.user!r}"
                return LoginRefused(f"{problem} ({status}).")
            if self._user:
                problem = "The server does not accept the user_certificate; have it added to its users"
            else:
                problem = "The server needs a login; give `user` or `user_certificate` in [opcua]"
        elif status == "BadCertificateUriInvalid":
            problem = "The server says that the controller's certificate has the wrong URI; make a new one"
        elif status.startswith("BadCertificate") and status.endswith("TimeInvalid"):
            problem = "The server takes the controller's certificate for expired or early; check both clocks"
        elif self.ours and (status == "BadSecurityChecksFailed" or status.startswith("BadCertificate")):
            problem = f"The server does not trust the controller's certificate. {self.how_to_be_trusted}"
        elif status in ("BadSecurityPolicyRejected", "BadSecurityModeRejected"):
            problem = f'The server refuses security = "{settings.security}"; change it in [opcua]'
        else:
            return None
        return SecurityError(f"{problem} ({status}).")

    @property
    def how_to_be_trusted(self) -> str:
        mark = f", thumbprint {certificates.thumbprint(self.ours.certificate)}," if self.ours else ""
        return f"Have {self._folder.certificate_file}{mark} added to the server's trusted clients"

    def _trusted(self, chain: bytes | None, endpoint: ua.EndpointDescription) -> x509.Certificate:
        shown = _chain(chain)
        uri, host = endpoint.Server.ApplicationUri or "", urlsplit(self._url).hostname or ""
        vouching = trust.check_server(self._folder, shown, uri, host)
        self.server_expiry = min(each.not_valid_after_utc for each in vouching)
        return shown[0]


def choose(settings: Connection, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
    names = (
        [settings.policy] if settings.policy else ["None"] if settings.security == "none" else list(POLICIES)
    )
    for name in names:
        for endpoint in endpoints:
            if (endpoint.SecurityMode, _policy(endpoint)) == (MODES[settings.security], name):
                return endpoint
    words = {mode: word for word, mode in MODES.items()}
    offers = sorted({f"{words.get(each.SecurityMode)} ({_policy(each)})" for each in endpoints})
    raise SecurityError(
        f'The server does not offer security = "{settings.security}" ({" or ".join(names)}). It offers:'
        f" {', '.join(offers) or 'nothing'}. Change [opcua], or the server's settings."
    )


def shown_certificate(settings: Connection, endpoints: list[ua.EndpointDescription]) -> x509.Certificate:
    """The one that a connection would meet, or failing that any which the server shows."""
    with suppress(SecurityError):
        endpoints = [choose(settings, endpoints), *endpoints]
    return _chain(next((each.ServerCertificate for each in endpoints if each.ServerCertificate), None))[0]


def _chain(chain: bytes | None) -> list[x509.Certificate]:
    try:
        return certificates.chain_of(chain or b"")
    except (ValueError, x509.InvalidVersion):
        raise SecurityError("The server shows no valid certificate; set one up on the server.") from None


def _policy(endpoint: ua.EndpointDescription) -> str:
    return (endpoint.SecurityPolicyUri or "").rpartition("#")[2]


def _password(settings: Connection) -> str | None:
    if settings.password_file:
        password = read_text(settings.password_file).partition("\n")[0]
        if not password:
            raise InputError(f"{settings.password_file}: put the password on its first line")
        return password
    password = os.environ.get(PASSWORD_VARIABLE, "")
    if settings.user and not password:
        raise InputError(
            f"the login of {settings.user!r} needs a password; set {PASSWORD_VARIABLE}, or password_file"
        )
    return password or None
