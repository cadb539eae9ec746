"""A notice is evidence that its finder has signed. Each waits in a file until it is delivered."""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from vpm.exchange.evidence import Claim, Evidence
from vpm.exchange.home import Home
from vpm.protocol.batch import Time
from vpm.store.cards import Domain, Keyring
from vpm.store.codec import decode
from vpm.store.errors import InvalidError
from vpm.store.files import make_directory, replacing
from vpm.store.keys import KEY_BYTES, SIGNATURE_BYTES, Signer, check_signature

log = logging.getLogger(__name__)

MAGIC = b"\x89VPN\r\n\x00\x01"
MAX_KEPT = 100

_LABEL = b"VPM notice\0"
_SUFFIX = ".notice"


class Notice(msgspec.Struct, frozen=True):
    sender: Domain
    sent_ns: Time
    evidence: Evidence

    @property
    def claim(self) -> Claim:
        return self.evidence.claim

    @property
    def id(self) -> str:
        """The same however often the sender repeats its claim."""
        return hashlib.sha256(msgspec.msgpack.encode((self.sender, self.claim))).hexdigest()[:16]


_NOTICE = msgspec.msgpack.Decoder(Notice)


def sign_notice(signer: Signer, notice: Notice) -> bytes:
    body = MAGIC + signer.public + msgspec.msgpack.encode(notice)
    return body + signer.sign(_LABEL, body)


def open_notice(raw: bytes, keyring: Keyring | None) -> Notice:
    """Without a keyring, trusts the key inside: for notices that were checked as they came."""
    body, start = raw[:-SIGNATURE_BYTES], len(MAGIC) + KEY_BYTES
    if not body.startswith(MAGIC):
        raise InvalidError("it does not start as a VPM notice does")
    key = body[len(MAGIC) : start]
    check_signature(key, raw[-SIGNATURE_BYTES:], _LABEL, body)
    notice = decode(_NOTICE, body[start:])
    if keyring is not None:
        card = keyring.cards.get(notice.sender)
        if card is None or key not in card.keys:
            raise InvalidError(f"its key is on no card of {notice.sender}")
    return notice


def _age(file: Path) -> int:
    with suppress(OSError):
        return file.stat().st_mtime_ns
    return 0


class _Folders:
    """A folder for each domain, with its newest MAX_KEPT notices."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def files(self) -> list[Path]:
        """Oldest first. The name of each file's folder is the domain's."""
        return sorted(self._directory.glob(f"*/*{_SUFFIX}"), key=_age)

    def read(self, domain: str | None = None) -> Iterator[tuple[Path, Notice]]:
        for file in self.files():
            if domain in (None, file.parent.name):
                try:
                    notice = open_notice(file.read_bytes(), None)
                except FileNotFoundError:
                    continue
                except InvalidError as error:
                    log.warning("%s is left out: %s; delete it", file, error)
                    continue
                yield file, notice

    def _put(self, domain: str, notice: Notice, raw: bytes) -> None:
        folder = self._directory / domain
        file = folder / f"{notice.id}{_SUFFIX}"
        if file.exists():
            return
        make_directory(folder)
        with replacing(file, inherit_owner=True) as out:
            out.write(raw)
        for old in sorted(folder.glob(f"*{_SUFFIX}"), key=_age)[:-MAX_KEPT]:
            old.unlink(missing_ok=True)


class Inbox(_Folders):
    def __init__(self, home: Home) -> None:
        super().__init__(home.directory / "notices")

    def put(self, notice: Notice, raw: bytes) -> None:
        self._put(notice.sender, notice, raw)


class Outbox(_Folders):
    def __init__(self, home: Home) -> None:
        super().__init__(home.directory / "outbox")

    def put(self, recipients: Iterable[str], notice: Notice, raw: bytes) -> None:
        for domain in recipients:
            self._put(domain, notice, raw)
