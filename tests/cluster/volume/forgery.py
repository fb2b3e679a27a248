"""Records that keep to the limits and otherwise make no sense."""

from cluster.volume import acl, keys, records
from cluster.volume.ids import ROOT
from cluster.volume.limits import InvalidRecord, check_record
from cluster.volume.objects import Content, Kind, Place
from cluster.volume.records import Seen
from tests.cluster.volume.model import content

NAMES = [b"x", b"x", b"y", b"x-wal", b".codetta"]
KINDS = [Kind.FILE] * 5 + [Kind.DIRECTORY] * 3 + [Kind.SYMLINK, Kind.MOUNT_POINT]
CONTENTS = [content(text) for text in ("", "1", "2", "3")]


def forge(rng, laptop):
    while True:
        record = _Forger(rng, laptop).record()
        try:
            check_record(record)
        except InvalidRecord:
            continue
        return record


class _Forger:
    def __init__(self, rng, laptop):
        self.rng, self.laptop = rng, laptop
        state = laptop.volume.state
        fids = [keys.fid_in(key) for key in laptop.volume.rows() if key[:1] in b"ot"]
        self.known = [obj for f in fids if (obj := state.object(f) or state.trace(f).remains)]
        self.contested = [
            (state.object(fid), place)
            for place in state.conflicts()
            for fid in state.entry(place).contenders
        ]
        self.fids = [*fids, ROOT, b"unheard-of--"]
        self.directories = [obj.fid for obj in self.known if obj.kind is Kind.DIRECTORY]

    def place(self):
        pick = self.rng.choice
        if self.rng.random() < 0.3:
            return pick(pick(self.known).links)
        return Place(pick(pick([self.directories] * 4 + [self.fids])), pick(NAMES))

    def seen(self, place=None):
        pick, chance = self.rng.choice, self.rng.random
        obj = pick(self.known)
        near = [pair for pair in self.contested if place in (None, pair[1])]
        obj, at = pick(near) if near and chance() < 0.5 else (obj, pick(obj.links))
        return Seen(
            at if chance() < 0.7 else self.place(),
            obj.fid if chance() < 0.85 else pick(self.fids),
            obj.content if chance() < 0.7 else pick([None, Content(1), *CONTENTS]),
            obj.content_version,
            pick([0o644, 0o600]),
        )

    def record(self):
        pick, make = self.rng.choice, self.laptop.record
        seen, replaces, new = self.seen(), pick([None, self.seen(), self.seen()]), pick(CONTENTS)
        to = replaces.place if replaces and self.rng.random() < 0.7 else self.place()
        beside = pick([(), (pick(CONTENTS),)])
        match self.rng.randrange(13):
            case 0 | 1 | 2:
                kind = pick(KINDS)
                fid = pick([self.laptop.writer.fid()] * 5 + [pick(self.fids)])
                fields = {"content": new} if kind is Kind.FILE else {"target": b"7"}
                fields |= {"replaces": replaces, "beside": beside}
                return make(records.Create, to, fid, kind, 0o644, **fields)
            case 3 | 4:
                return make(records.Store, seen, new, 0, beside)
            case 5:
                return make(records.Link, seen, to)
            case 6 | 7:
                return make(records.Remove, seen)
            case 8 | 9:
                return make(records.Rename, seen, to, replaces)
            case 10:
                return make(records.Exchange, seen, self.seen())
            case 11:
                drops = tuple(self.seen(seen.place) for _ in range(pick([0, 1, 3])))
                aside = tuple((self.seen(seen.place), pick(NAMES)) for _ in range(pick([0, 0, 2])))
                return make(records.Repair, seen, pick([None, new]), drops, aside)
        if self.rng.random() < 0.5:
            return make(records.SetAcl, seen, (acl.Grant("someone", acl.READ),))
        return make(records.SetAttributes, seen, 0o600, xattrs=((b"user.a", pick([None, b"1"])),))
