"""Keeping the rescue index, for work that stays unsent. Work that leaves at once costs nothing."""

import asyncio
from contextlib import closing, suppress

from msgspec import DecodeError, msgpack

from cluster.content import index as chunk_tree
from cluster.host.database import FormatError
from cluster.volume.objects import Content, Place
from venus_agent.cache.frames import FrameFile
from venus_agent.cml.log import Pending
from venus_agent.settings import MIB
from venus_agent.tasks import Worker
from venus_agent.unsent import index
from venus_agent.unsent.index import Batch, DraftNote, Key
from venus_agent.unsent.work import fids_in, place_of_draft, unsent_object
from venus_agent.venus import Venus
from venus_agent.volume import Volume

UNSENT_S = 3.0
_PERIOD_S = 2.0
_SLICE = 100
_NEW = f"{index.NAME}.new"


class Indexer:
    """It appends what has changed, and starts over when chunks have moved or much is stale."""

    def __init__(self, venus: Venus) -> None:
        self._venus = venus
        self._disk = venus.host.disk
        self._turn = asyncio.Lock()
        self._young_drafts: set[bytes] = set()
        self._exists = self._disk.exists(index.NAME)
        self._may_forget = True
        self._forget()
        venus.cache.database.sql.on_damage.append(self._on_damage)
        venus.tasks.spawn(Worker("keeping the rescue index", self._step).run())

    async def finish(self) -> None:
        """Takes in even the latest work, as far as the cache can still be read."""
        with suppress(OSError, FormatError, DecodeError):
            await self._venus.publisher.idle()
        with suppress(OSError, FormatError, DecodeError):
            await self._update_in_turn(0)

    async def _step(self) -> float:
        await self._update_in_turn(UNSENT_S)
        return _PERIOD_S

    async def _update_in_turn(self, older_than_s: float) -> None:
        async with self._turn:
            try:
                await self._update(older_than_s)
            except BaseException:
                self._forget()
                raise

    def _on_damage(self, _: Exception) -> None:
        self._may_forget = False

    def _forget(self) -> None:
        self._records: dict[int, set[Pending]] = {}
        self._drafts: list[DraftNote] = []
        self._folders: dict[Key, Place] = {}
        self._located: set[Content] = set()
        self._packs: set[int] = set()
        self._end = self._first_end = 0

    async def _update(self, older_than_s: float) -> None:
        records, drafts = self._old_records(older_than_s), self._old_drafts(older_than_s)
        store = self._venus.cache.database.chunks
        if not self._may_forget:
            # What a damaged database no longer shows may well be unsent still.
            if self._exists and not self._end:
                return
            records = {id: now | self._records.get(id, set()) for id, now in records.items()}
            drafts += [note for note in self._drafts if note not in drafts]
        elif not any(records.values()) and not drafts:
            if self._exists:
                self._disk.remove(index.NAME)
                self._exists = False
                self._forget()
            return
        elif not self._packs <= store.packs() or self._end > 4 * self._first_end + MIB:
            self._forget()
        if (records, drafts) == (self._records, self._drafts):
            return
        volumes = self._venus.volumes
        batch = Batch({volume.id: volumes.beneath(volume.id, b"") for volume in volumes})
        for id, now in records.items():
            changed = sorted(now ^ self._records.get(id, set()), key=lambda each: each.position)
            await self._add_work(batch, volumes.get(id), changed)
        if drafts != self._drafts:
            batch.drafts = drafts
            for note in drafts:
                self._add_folders(batch, volumes.get(note.header.volume), note.place)
                await self._add_chunks(batch, note.header.base)
        await self._write(batch)
        self._records, self._drafts = records, drafts

    def _old_records(self, older_than_s: float) -> dict[int, set[Pending]]:
        before_s = asyncio.get_running_loop().time() - older_than_s
        return {
            volume.id: {p for p in volume.local.log.unacknowledged() if p.logged_s <= before_s}
            for volume in self._venus.volumes
        }

    def _old_drafts(self, older_than_s: float) -> list[DraftNote]:
        """Those that were there the last time too, or before this run."""
        live = [draft for draft in self._venus.cache.drafts.all() if not draft.is_unlinked]
        met, self._young_drafts = self._young_drafts, {draft.header.salt for draft in live}
        is_inherited = self._exists and not self._end
        volumes = self._venus.volumes
        return [
            DraftNote(each.slot, each.header, place_of_draft(volume.local, each))
            for each in live
            if (volume := volumes.get(each.header.volume))
            if each.header.salt in met or is_inherited or not older_than_s
        ]

    async def _add_work(self, batch: Batch, volume: Volume, changed: list[Pending]) -> None:
        for count, fid in enumerate(dict.fromkeys(f for p in changed for f in fids_in(p)), 1):
            obj = unsent_object(volume.local, fid)
            if obj or self._may_forget:
                batch.work.append(((volume.id, fid), obj))
            if (volume.id, fid) in self._folders:
                self._add_folders(batch, volume, Place(fid, b""))
            if obj:
                for place in obj.links:
                    self._add_folders(batch, volume, place)
                await self._add_chunks(batch, obj.content)
            if count % _SLICE == 0:
                await asyncio.sleep(0)

    def _add_folders(self, batch: Batch, volume: Volume, place: Place) -> None:
        for folder in volume.tree.ancestors(place.directory):
            if self._folders.get(key := (volume.id, folder.fid)) != folder.links[0]:
                self._folders[key] = folder.links[0]
                batch.folders.append((key, folder.links[0]))

    async def _add_chunks(self, batch: Batch, content: Content) -> None:
        if content in self._located:
            return
        self._located.add(content)
        cache = self._venus.cache
        for count, extent in enumerate(chunk_tree.distinct(content, cache.contents.chunk), 1):
            if where := cache.database.chunks.place_of(extent.chunk):
                batch.chunks.append((extent.chunk, where))
                self._packs.add(where[0])
            if count % _SLICE == 0:
                await asyncio.sleep(0)

    async def _write(self, batch: Batch) -> None:
        database = self._venus.cache.database
        generation = 0
        if self._may_forget:
            generation = database.fact(index.GENERATION, int, 0) + 1
            database.set_fact(index.GENERATION, generation)
            await database.checkpoint()
        with closing(self._disk.open(index.NAME if self._end else _NEW, create=True)) as file:
            frames = FrameFile(file, index.SALT)
            frames.end = self._end
            file.truncate(self._end)
            frames.append(msgpack.encode(batch), 0, index.VERSION, generation)
            await self._venus.host.offload(file.sync)
        if not self._end:
            self._disk.rename(_NEW, index.NAME)
            self._exists = True
            await self._venus.host.offload(lambda: self._disk.sync_folder(index.FOLDER))
            self._first_end = frames.end
        self._end = frames.end
