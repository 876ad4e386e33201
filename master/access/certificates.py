"""Reading users' certificates. X.509 takes over 1 MB, so `Accounts` imports this when it first meets one."""

from __future__ import annotations

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from msgspec import Struct

from backplane.errors import RpcError, quoted
from master.access.authority import Authority


class Certificate(Struct, frozen=True):
    """What matters of a client's certificate, once TLS has verified it."""

    user: str
    fingerprint: str
    valid_from: float
    valid_until: float
    is_ours: bool  # the chassis's own authority issued it
    is_admins: bool  # and for the admin's key in the directory


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def _common_name(certificate: x509.Certificate) -> str:
    """Raises ValueError unless it has just one."""
    (name,) = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(name.value)


def fingerprint_for(user: str, text: str) -> str:
    try:
        certificate = x509.load_pem_x509_certificate(text.encode())
        name = _common_name(certificate)
    except (ValueError, x509.InvalidVersion):
        raise RpcError("invalid-value", "this is not a certificate in PEM with one common name") from None
    if name != user:
        raise RpcError(
            "invalid-value", f"the certificate's common name is {quoted(name)}, and must be {user}"
        )
    return fingerprint(certificate)


def read_certificate(der: bytes, authority: Authority) -> Certificate:
    """One that cannot be read, or has not exactly one common name, names no user."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        name = _common_name(certificate)
    except (ValueError, x509.InvalidVersion):
        return Certificate("", "", 0.0, 0.0, False, False)
    is_ours = authority.has_issued(certificate)
    return Certificate(
        name,
        fingerprint(certificate),
        certificate.not_valid_before_utc.timestamp(),
        certificate.not_valid_after_utc.timestamp(),
        is_ours,
        is_ours and certificate.public_key() == authority.admin.public_key(),
    )
