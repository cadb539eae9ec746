"""Ed25519 keys. Each kind of message is signed under its own label, so none passes for another."""

import hashlib
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from vpm.protocol.errors import InputError
from vpm.store.errors import InvalidError
from vpm.store.files import replacing

KEY_BYTES = 32
SIGNATURE_BYTES = 64
HOP_KEY_FILE = "hop.key"
HOP_PUBLIC_FILE = "hop.pub"


class Signer:
    def __init__(self, key: Ed25519PrivateKey | None = None) -> None:
        self.key = key or Ed25519PrivateKey.generate()
        self.public = self.key.public_key().public_bytes_raw()

    def sign(self, label: bytes, message: bytes) -> bytes:
        return self.key.sign(label + message)

    def save(self, path: Path, certificate_pem: bytes = b"") -> None:
        # Slow to import, and no reader of receipts needs it.
        from cryptography.hazmat.primitives import serialization

        pem = self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        with replacing(path, 0o600, inherit_owner=True) as file:
            file.write(pem + certificate_pem)

    @classmethod
    def load(cls, path: Path) -> "Signer":
        from cryptography.hazmat.primitives import serialization

        try:
            if path.stat().st_mode & 0o077:
                raise InputError(f"others can read the private key {path}; run chmod 600 on it")
            key = serialization.load_pem_private_key(path.read_bytes(), None)
        except OSError as error:
            raise InputError(
                f"cannot read the private key {path}: {error.strerror}; run as its owner"
            ) from error
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, Ed25519PrivateKey):
            raise InputError(
                f"{path} is not an Ed25519 private key; restore it, or move it away for a new one"
            )
        return cls(key)


def hop_signer(store: Path, *, rotate: bool = False) -> Signer:
    """The key that signs a store's batches, made if there is none."""
    path = store / HOP_KEY_FILE
    if rotate or not path.exists():
        Signer().save(path)
    signer = Signer.load(path)
    if published_key(store) != signer.public:
        with replacing(store / HOP_PUBLIC_FILE, inherit_owner=True) as file:
            file.write(signer.public.hex().encode() + b"\n")
    return signer


def published_key(store: Path) -> bytes | None:
    """The public half of a store's key, for those who may not read the private one."""
    try:
        key = bytes.fromhex((store / HOP_PUBLIC_FILE).read_text())
    except (OSError, ValueError):
        return None
    return key if len(key) == KEY_BYTES else None


def check_signature(public: bytes, signature: bytes, label: bytes, message: bytes) -> None:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, label + message)
    except (InvalidSignature, ValueError):
        raise InvalidError("its signature is wrong") from None


def fingerprint(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
