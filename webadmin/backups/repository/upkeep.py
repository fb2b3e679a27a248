"""Verifying backups, and freeing what none of them needs."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

from cluster.volume.objects import Content
from cluster.volume.state import content_held
from webadmin.backups.repository.errors import Damaged
from webadmin.backups.repository.packs import IS_ID, LENGTH_BYTES, PACK_BYTES, Packs
from webadmin.backups.repository.repository import CONTROL_PLANE, Manifest, Repository
from webadmin.backups.repository.scratch import ScratchSet
from webadmin.backups.repository.store import DRAFT_PREFIX

Progress = Callable[[int, int], None]
"""Told how much of how much is done. It may raise, to stop the work."""

_MAX_WASTE = 0.25
_SMALL_PACK_BYTES = PACK_BYTES // 16
_MAX_SMALL_PACKS = 16


class Verifier:
    """Reads each chunk once, however many backups share it."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._sound = ScratchSet()
        self._sound_pages = ScratchSet()

    def faults(self, id: str, progress: Progress) -> list[str]:
        """It carries on past a fault, so that one more backup can mend all that is damaged."""
        repository = self._repository
        try:
            manifest = repository.manifest(id)
        except Damaged as error:
            return [str(error)]
        if faults := self._faults_in(manifest.rows):
            return faults
        pages = repository.pages(manifest)
        for number, page in enumerate(pages):
            if _page_key(manifest, page) in self._sound_pages:
                continue
            step = partial(progress, number, len(pages))
            found = self._faults_in(page, step=step)
            for content, is_sure in () if found else _contents(repository, manifest, page):
                found += self._faults_in(content, is_sure, step)
            if not found:
                self._sound_pages.add(_page_key(manifest, page))
            faults += found
        return faults

    def close(self) -> None:
        self._sound.close()
        self._sound_pages.close()

    def _faults_in(
        self, content: Content, is_sure: bool = True, step: Callable[[], None] = lambda: None
    ) -> list[str]:
        packs, faults = self._repository.packs, []
        with suppress(Damaged):  # a node that cannot be read, which has been reported by then
            for chunk in self._repository.chunks_of(content, is_sure):
                step()
                try:
                    if chunk not in self._sound:
                        packs.get(chunk)
                        self._sound.add(chunk)
                except Damaged as error:
                    faults.append(str(error))
                    packs.disown(chunk)
        return faults


def collect(repository: Repository, progress: Progress) -> None:
    """Nothing else may use the repository meanwhile. It may be stopped at any point.

    Raises Damaged, having deleted nothing, if it cannot tell all that some backup needs.
    """
    packs = repository.packs
    with closing(ScratchSet()) as needed:
        _mark(repository, needed, progress)
        _delete_strays(repository)
        # What needs no room goes first, so that a full target can be pruned.
        for pack in list(packs.sizes):
            progress(0, 1)
            if not any(slot.chunk in needed for slot in packs.slots(pack)):
                packs.delete(pack)
        _repack(packs, needed, progress)
    for pack in packs.unindexed & packs.sizes.keys():
        packs.write_index(pack)


def _mark(repository: Repository, needed: ScratchSet, progress: Progress) -> None:
    ids = repository.manifest_ids()
    with closing(ScratchSet()) as met:
        for number, id in enumerate(ids):
            manifest = repository.manifest(id)
            contents = [(manifest.rows, True)]
            for page in repository.pages(manifest):
                progress(number, len(ids))
                if met.add(_page_key(manifest, page)):
                    contents += [(page, True), *_contents(repository, manifest, page)]
                while contents:
                    for chunk in repository.chunks_of(*contents.pop()):
                        needed.add(chunk)


def _delete_strays(repository: Repository) -> None:
    """What a worker left when it died."""
    for folder in ("packs", "indexes", "backups"):
        for name in repository.store.sizes(folder):
            is_orphan = folder == "indexes" and IS_ID(name) and name not in repository.packs.sizes
            if is_orphan or name.startswith(DRAFT_PREFIX):
                repository.store.delete(f"{folder}/{name}")


def _repack(packs: Packs, needed: ScratchSet, progress: Progress) -> None:
    """A pack goes only once the packs that took its chunks are stored."""
    small = {pack for pack, size in packs.sizes.items() if size < _SMALL_PACK_BYTES}
    due = small if len(small) > _MAX_SMALL_PACKS else set()
    for pack, size in packs.sizes.items():
        live = (slot for slot in packs.slots(pack) if slot.chunk in needed)
        waste = size - sum((s.size + LENGTH_BYTES) / packs.count_copies(s.chunk) for s in live)
        if waste > _MAX_WASTE * size:
            due.add(pack)
    emptied: list[str] = []
    moved_bytes = 0
    for number, pack in enumerate(sorted(due), 1):
        progress(number - 1, len(due))
        with suppress(Damaged):  # such a pack stays, for a verification to judge
            for slot in packs.slots(pack):
                if slot.chunk in needed:
                    packs.rescue(slot.chunk, due)
                    moved_bytes += slot.size
            emptied.append(pack)
        if moved_bytes >= PACK_BYTES // 2 or number == len(due):
            packs.flush()
            progress(number, number)
            while emptied:
                packs.delete(emptied.pop())
            moved_bytes = 0


def _contents(
    repository: Repository, manifest: Manifest, page: Content
) -> Iterator[tuple[Content, bool]]:
    if manifest.volume_id != CONTROL_PLANE:
        yield from (content_held(*row) for row in repository.page(page))


def _page_key(manifest: Manifest, page: Content) -> bytes:
    return bytes([manifest.volume_id == CONTROL_PLANE]) + page.root
