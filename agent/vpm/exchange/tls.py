"""Mutual TLS 1.3 between domains. A card's certificate is its own authority, and the only one."""

import ssl
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from vpm.protocol.errors import InputError
from vpm.store.cards import Card
from vpm.store.keys import Signer, fingerprint


def make_certificate(signer: Signer, days: int, now: datetime | None = None) -> bytes:
    now = now or datetime.now(UTC)
    # Named by its key, so that no two domains' certificates share a name in one trust store.
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, fingerprint(signer.public))])
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(signer.key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .sign(signer.key, None)
        .public_bytes(Encoding.DER)
    )


def expiry(card: Card) -> datetime:
    """When a card's certificate ends. Refuses one that is not the card's own."""
    try:
        certificate = x509.load_der_x509_certificate(card.certificate)
        certificate.verify_directly_issued_by(certificate)
        key = certificate.public_key()
        names = [attribute.value for attribute in certificate.subject]
        ours = isinstance(key, Ed25519PublicKey) and key.public_bytes_raw() == card.keys[0]
        if ours and names == [fingerprint(card.keys[0])]:
            return certificate.not_valid_after_utc
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise InputError(
        f"the certificate on {card.domain}'s card is not that of its key; "
        "ask for the card that vpm keygen wrote"
    )


def context(key_file: Path, trusted: Iterable[Card], *, server: bool) -> ssl.SSLContext:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    tls.minimum_version = ssl.TLSVersion.TLSv1_3
    # The certificate is pinned, so a host name adds nothing.
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_REQUIRED
    if server:
        # A resumed session would skip the check of the certificate.
        tls.num_tickets = 0
    try:
        tls.load_cert_chain(key_file)
        for card in trusted:
            tls.load_verify_locations(cadata=card.certificate)
    except OSError as error:
        raise InputError(
            f"cannot set up TLS from {key_file}: {error.strerror}; run vpm keygen as its owner"
        ) from error
    return tls
