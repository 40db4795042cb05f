"""Whether a server's certificate is trusted: by itself, or through a site's authorities."""

from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509 import verification

from controller_service.opcua.errors import SecurityError
from controller_service.opcua.security.certificates import (
    Certificates,
    check_dates,
    extension,
    thumbprint,
    uris,
)

Chain = list[x509.Certificate]


def check_server(folder: Certificates, shown: Chain, uri: str, host: str) -> Chain:
    """`shown` is the server's certificate, then any issuers that it sent. Returns the chain that vouches for it."""
    certificate, known = shown[0], [each for _, each in folder.trusted_ones()]
    check_dates(certificate, "The server's certificate", "Renew it there, then `plantmpc cert trust`.")
    chain = [certificate]
    if certificate not in known:
        chain = _path(shown, [each for each in known if _is_authority(each)], folder.trusted)
        if host.lower() not in _hosts(certificate):
            raise SecurityError(
                f"The server's certificate was issued for another host than {host}. Use the name that it"
                " holds, or trust this very certificate with `plantmpc cert trust`."
            )
    _check_not_revoked(chain, known, folder)
    if uri not in uris(certificate):
        raise SecurityError(
            f"The server's certificate has the wrong URI: it names {uris(certificate) or 'none'}, but the"
            f" server calls itself {uri!r}. Renew the certificate on the server."
        )
    key = certificate.public_key()
    if not isinstance(key, rsa.RSAPublicKey) or key.key_size < 2048:
        raise SecurityError("The server's key is not RSA of 2048 bits or more. Renew its certificate.")
    return chain


def _path(shown: Chain, authorities: Chain, folder: Path) -> Chain:
    # The web's rules for extensions do not fit OPC UA. Signatures, dates and path lengths are still checked.
    anything = verification.ExtensionPolicy.permit_all()
    of_issuers = anything.require_present(x509.BasicConstraints, verification.Criticality.AGNOSTIC, None)
    of_issuers = of_issuers.may_be_present(x509.KeyUsage, verification.Criticality.AGNOSTIC, _may_sign)
    builder = verification.PolicyBuilder().extension_policies(ca_policy=of_issuers, ee_policy=anything)
    issuers, why = [*authorities, *shown[1:]], ""
    # Up to a root if there is one, so that its revocation list counts for the authorities below it.
    for anchors in ([each for each in authorities if each.issuer == each.subject], authorities):
        if anchors:
            verifier = builder.store(verification.Store(anchors)).build_client_verifier()
            try:
                return verifier.verify(shown[0], issuers).chain
            except verification.VerificationError as error:
                why = str(error)

    named = {each.issuer for each in shown}
    named |= {each.issuer for each in issuers if each.subject in named}
    for issuer in (each for each in issuers if each.subject in named):
        check_dates(issuer, "The certificate of the server's authority", "Put its new one in trusted/.")
    refusal = f"The server's certificate (thumbprint {thumbprint(shown[0])}) is not trusted"
    if any(each.subject in named for each in authorities):
        raise SecurityError(f"{refusal}: its authority's chain does not hold ({why:.200}). Have it reissued.")
    cure = "If it is the right one, add it with `plantmpc cert trust`"
    if shown[0].issuer != shown[0].subject:
        cure += f", or put there every authority from {shown[0].issuer.rfc4514_string()!r:.100} up"
    raise SecurityError(f"{refusal}: it is not in {folder}. {cure}.")


def _may_sign(_policy: object, _certificate: object, usage: x509.KeyUsage | None) -> None:
    if usage and not usage.key_cert_sign:
        raise ValueError("an issuer's key is not for signing certificates")


def _is_authority(certificate: x509.Certificate) -> bool:
    """Many servers mark their own certificate as an authority's. Trusting a server trusts that server only."""
    constraints, usage = extension(certificate, x509.BasicConstraints), extension(certificate, x509.KeyUsage)
    only_signs = usage is not None and not (usage.key_encipherment or usage.data_encipherment)
    return constraints is not None and constraints.ca and (only_signs or not uris(certificate))


def _check_not_revoked(chain: Chain, known: Chain, folder: Certificates) -> None:
    """A list that is past its next update still counts: a control network often cannot fetch a new one."""
    for path, revoked in folder.revocation_lists():
        issued = [each for each in chain if each.issuer == revoked.issuer]
        keys = [each.public_key() for each in (*chain, *known) if each.subject == revoked.issuer]
        signers = [key for key in keys if isinstance(key, rsa.RSAPublicKey | ec.EllipticCurvePublicKey)]
        if issued and signers and not any(map(revoked.is_signature_valid, signers)):
            raise SecurityError(f"{path} is not signed by the authority that it names. Replace or remove it.")
        for certificate in issued:
            if revoked.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None:
                whose = "The server's certificate" if certificate == chain[0] else "The server's authority"
                raise SecurityError(f"{whose} is revoked in {path}. Renew the certificate on the server.")


def _hosts(certificate: x509.Certificate) -> list[str]:
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return [str(name.value).lower() for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]
