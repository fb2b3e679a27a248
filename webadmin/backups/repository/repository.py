"""An open repository: its manifests, and the rows and content that they lead to."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property
from zlib import crc32

import msgspec
from msgspec import msgpack

from cluster.content import index
from cluster.content.compression import DamagedChunk, pack
from cluster.volume.objects import Content
from webadmin.backups.repository.cipher import Cipher
from webadmin.backups.repository.errors import BackupError, Damaged
from webadmin.backups.repository.packs import IS_ID, Packs, new_id
from webadmin.backups.repository.store import Store

FORMAT_VERSION = 1
MARKER = "codetta-backups.json"
CONTROL_PLANE = 0
"""In place of a volume's id."""

SITE_KEY = b"!site"
"""Of the control plane's row that holds `site.json`, which is needed before Django can start."""

Row = tuple[bytes, bytes]

_ROWS_PER_PAGE = 64
_MAX_PAGE_BYTES = 256 * 1024


class Versioned(msgspec.Struct):
    version: int


class Marker(Versioned):
    id: str
    key_check: bytes | None


class Manifest(Versioned):
    id: str
    cluster: str
    """The fingerprint of its authority. A volume's id means nothing in another cluster."""
    taken_at: datetime
    volume_id: int
    volume_name: str
    rows: Content
    """The list of their pages."""
    files: int = 0
    size_bytes: int = 0
    conflicts: int = 0
    bytes_written: int = 0


def read_marker(store: Store) -> Marker | None:
    if (text := store.read(MARKER)) is None:
        return None
    try:
        _require_known(msgspec.json.decode(text, type=Versioned), store)
        return msgspec.json.decode(text, type=Marker)
    except msgspec.DecodeError as error:
        raise BackupError(f"{MARKER} in {store.address} is damaged: {error}.") from None


def initialise(store: Store, key: bytes | None) -> Marker:
    store.create()
    if any(map(IS_ID, store.sizes("packs"))):
        raise BackupError(f"{store.address} holds backups but no {MARKER}: put that file back.")
    marker = Marker(FORMAT_VERSION, new_id(), Cipher(key).seal(b"", MARKER) if key else None)
    store.write(MARKER, msgspec.json.encode(marker))
    return marker


class Repository:
    def __init__(self, store: Store, key: bytes | None) -> None:
        if (marker := read_marker(store)) is None:
            raise BackupError(
                f"There are no backups in {store.address}: check the address, and that its disk "
                "is mounted."
            )
        self.id = marker.id
        self.store = store
        self._cipher = Cipher(key)
        if marker.key_check is None:
            if key:
                raise BackupError(f"{store.address} is not encrypted, and yet a key was given.")
        elif key is None:
            raise BackupError(f"{store.address} is encrypted: give its key.")
        else:
            try:
                self._cipher.open(marker.key_check, MARKER)
            except Damaged:
                raise BackupError(f"That is not the key of {store.address}.") from None

    @cached_property
    def packs(self) -> Packs:
        return Packs(self.store, self._cipher)

    def close(self) -> None:
        if "packs" in vars(self):
            self.packs.close()

    def manifest_ids(self) -> list[str]:
        return list(filter(IS_ID, self.store.sizes("backups")))

    def manifest(self, id: str) -> Manifest:
        name = f"backups/{id}"
        if (sealed := self.store.read(name)) is None:
            raise Damaged(f"{name} is missing.")
        text = self._cipher.open(sealed, name)
        _require_known(msgspec.json.decode(text, type=Versioned), self.store)
        return msgspec.json.decode(text, type=Manifest)

    def commit(self, manifest: Manifest) -> None:
        self.packs.flush()
        name = f"backups/{manifest.id}"
        self.store.write(name, self._cipher.seal(msgspec.json.encode(manifest), name))

    def forget(self, id: str) -> None:
        self.store.delete(f"backups/{id}")

    def write_rows(self, rows: Iterable[Row]) -> Content:
        """A page ends where a key says so, so a change rewrites its own page and no other."""
        pages: list[Content] = []
        page: list[Row] = []
        size_bytes = 0
        for key, value in rows:
            page.append((key, value))
            size_bytes += len(key) + len(value)
            if crc32(key) % _ROWS_PER_PAGE == 0 or size_bytes >= _MAX_PAGE_BYTES:
                pages.append(self._write(page))
                page, size_bytes = [], 0
        return self._write([*pages, self._write(page)])

    def pages(self, manifest: Manifest) -> list[Content]:
        return msgpack.decode(b"".join(self.read(manifest.rows)), type=list[Content])

    def page(self, page: Content) -> list[Row]:
        return msgpack.decode(b"".join(self.read(page)), type=list[Row])

    def rows(self, manifest: Manifest) -> Iterator[Row]:
        return (row for page in self.pages(manifest) for row in self.page(page))

    def read(self, content: Content) -> Iterator[bytes]:
        extents = index.walk(content, self._bytes_of)
        return (self._bytes_of(extent.chunk) for extent in extents if not extent.depth)

    def chunks_of(self, content: Content, is_sure: bool = True) -> Iterator[bytes]:
        """Parents first. Content that is not sure to be kept gives only those that were."""

        def is_wanted(chunk: bytes) -> bool:
            return is_sure or self.packs.has(chunk)

        def read(chunk: bytes) -> bytes | None:
            return self._bytes_of(chunk) if is_wanted(chunk) else None

        try:
            yield from filter(is_wanted, (e.chunk for e in index.distinct(content, read)))
        except DamagedChunk:  # the base of a conflict is a laptop's word, and may name no tree
            if is_sure:
                raise

    def _bytes_of(self, chunk: bytes) -> bytes:
        return self.packs.get(chunk)[1]

    def _write(self, value: list[Row] | list[Content]) -> Content:
        content, chunks = index.split(msgpack.encode(value))
        for chunk, data in chunks.items():
            if not self.packs.has(chunk):
                self.packs.put(chunk, pack(data, level=3))
        return content


def _require_known(stored: Versioned, store: Store) -> None:
    if stored.version > FORMAT_VERSION:
        raise BackupError(f"{store.address} was written by a newer release: upgrade Codetta here.")
