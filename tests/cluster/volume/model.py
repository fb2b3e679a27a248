"""A replica and laptops with nothing in them but the rules. A file's text is its own hash."""

from itertools import count

from cluster.volume import acl, check, keys, rules
from cluster.volume.companions import database_of, journals_of
from cluster.volume.ids import ROOT, Writer
from cluster.volume.limits import check_record
from cluster.volume.objects import EMPTY, TOP, Content, Entry, Kind, Place
from cluster.volume.records import (
    Create,
    Exchange,
    Expire,
    Link,
    Origin,
    Remove,
    Rename,
    Repair,
    Seen,
    SetAcl,
    SetAttributes,
    Store,
)
from cluster.volume.replica import apply_once
from cluster.volume.rows import MemoryRows
from cluster.volume.state import State
from cluster.volume.view import View

OPEN = (acl.Grant(acl.ANY_USER, acl.ALL),)


def content(text):
    return Content(len(text), text.encode().ljust(32, b"\0")) if text else EMPTY


def text(content):
    return None if content is None else content.root.rstrip(b"\0").decode()


class Refused(Exception):
    pass


class Volume:
    def __init__(self):
        self.state = State(MemoryRows())
        self.state.found(OPEN)
        self.clock = count(1)
        self._keeper = Writer(b"keeper--")

    def rows(self):
        return dict(self.state.rows.scan(b""))

    def admit(self, record, device):
        """As a server does. A device's user has the same name."""
        check_record(record)
        before = self.rows()
        outcome = apply_once(self.state, record, Origin(device, device, next(self.clock)))
        if any(rights & ~acl.rights_of(lines, [device]) for lines, rights in outcome.demands):
            for key in before | self.rows():
                self.state.rows.put(key, before.get(key))
            raise Refused(record)
        assert list(check.faults(self.state)) == []
        return outcome

    def keep_house(self, kind, *fields):
        self.admit(kind(self._keeper.store_id(), 0, *fields), "keeper")

    def expire(self, traces=False):
        now = next(self.clock)
        rows = tuple(key for key in self.rows() if key[:1] in b"fht")
        self.keep_house(Expire, rows, now, now if traces else 0)

    def seen_by(self, device):
        return Cache(View(self.state, device)).texts()

    def conflicts(self):
        """By path: the kind, the versions' texts and the base."""
        view = View(self.state, "")
        return {
            found.path.decode(): (found.kind, [shown(v) for v in found.versions], text(found.base))
            for found in map(view.conflict, self.state.conflicts())
        }

    def live_texts(self):
        fids = (keys.fid_in(key) for key, _ in self.state.rows.scan(keys.OBJECT))
        return {text(self.state.object(fid).content) for fid in fids} - {""}


def shown(obj):
    return "/" if obj.kind is Kind.DIRECTORY else obj.target.decode() or text(obj.content)


class Cache:
    """A view as a `Tree`: no rivals, no traces, no history."""

    def __init__(self, view):
        self.objects = {ROOT: view.object(ROOT)}
        self.names = {}
        directories = [ROOT]
        for directory in directories:
            for name, binding in view.listing(directory):
                obj, place = binding.object, Place(directory, name)
                assert obj == view.object(obj.fid) and place in obj.links
                self.objects[obj.fid] = obj
                self.names[place] = Entry(obj.fid, binding.version)
                if obj.kind is Kind.DIRECTORY:
                    assert obj.fid not in directories
                    directories.append(obj.fid)

    def paths(self, directory=ROOT, prefix=""):
        for name, entry in self.entries(directory):
            yield prefix + name.decode(), self.objects[entry.fid]
            yield from self.paths(entry.fid, f"{prefix}{name.decode()}/")

    def texts(self):
        return {path: shown(obj) for path, obj in self.paths()}

    def object(self, fid):
        return self.objects.get(fid)

    def entry(self, place):
        return self.names.get(place)

    def entries(self, directory):
        return iter(sorted((p.name, e) for p, e in self.names.items() if p.directory == directory))

    def trace(self, fid):
        return None

    def history(self, place):
        return iter(())

    def put_object(self, obj):
        self.objects[obj.fid] = obj

    def drop_object(self, fid):
        self.objects.pop(fid, None)

    def put_entry(self, place, entry):
        if entry:
            self.names[place] = entry
        else:
            self.names.pop(place, None)

    def put_trace(self, fid, trace):
        pass

    def remember(self, past, by):
        pass


class Laptop:
    """Works offline on its cache until told to send."""

    def __init__(self, volume, device):
        self.volume = volume
        self.device = device
        self.writer = Writer(device.encode().ljust(8, b"-"))
        self.log = []
        self.refresh()

    def refresh(self):
        assert not self.log
        view = View(self.volume.state, self.device)
        self.cache = Cache(view)
        self.conflicts = {
            found.path.decode(): found
            for found in map(view.conflict, self.volume.state.conflicts())
        }
        self._vacated = {}

    def send_one(self):
        return self.volume.admit(self.log.pop(0), self.device)

    def send(self):
        return [self.send_one() for _ in list(self.log)]

    def sync(self):
        self.send()
        self.refresh()

    def place(self, path):
        parent, _, name = path.rpartition("/")
        return Place(self.get(parent).fid, name.encode()) if path else TOP

    def get(self, path):
        return self._at(self.place(path)) if path else self.cache.objects[ROOT]

    def seen(self, path):
        return Seen.of(self.get(path), self.place(path))

    def record(self, kind, /, *fields, **named):
        return kind(self.writer.store_id(), next(self.volume.clock), *fields, **named)

    def do(self, kind, /, *fields, **named):
        record = self.record(kind, *fields, **named)
        rules.apply(self.cache, record, Origin(self.device, self.device))
        self.log.append(record)

    def write(self, path, new, mode=0o644):
        place = self.place(path)
        beside = self._beside(place)
        if self.get(path):
            self.do(Store, self.seen(path), content(new), 0, beside)
        else:
            replaces = self._vacated.pop(place, None)
            self.make(path, Kind.FILE, mode, content=content(new), replaces=replaces, beside=beside)

    def make(self, path, kind, mode=0o755, **fields):
        self._vacated.pop(self.place(path), None)
        self.do(Create, self.place(path), self.writer.fid(), kind, mode, **fields)

    def mkdir(self, path):
        self.make(path, Kind.DIRECTORY)

    def symlink(self, path, target):
        self.make(path, Kind.SYMLINK, target=target.encode())

    def link(self, path, to):
        self._vacated.pop(self.place(to), None)
        self.do(Link, self._glimpse(path), self.place(to))

    def remove(self, path):
        seen, obj = self.seen(path), self.get(path)
        self.do(Remove, seen)
        if obj.kind is Kind.FILE and len(obj.links) == 1:
            self._vacated[seen.place] = seen

    def rename(self, path, to):
        seen, place = self.seen(path), self.place(to)
        vacated = self._vacated.pop(place, None)
        self.do(Rename, seen, place, self.seen(to) if self.get(to) else vacated)
        if seen.content is not None:
            self._vacated[seen.place] = seen

    def exchange(self, path, other):
        self.do(Exchange, self.seen(path), self.seen(other))

    def set(self, path, **attributes):
        self.do(SetAttributes, self._glimpse(path), **attributes)

    def set_acl(self, path, *grants, clear=False):
        self.do(SetAcl, self.seen(path), grants, clear)

    def repair(self, path, keep, merged=None, aside=None):
        """Keeps the version that shows `keep`, sets some aside by name, and drops the rest."""
        found, aside = self.conflicts[path], aside or {}
        versions = [(shown(obj), Seen.of(obj, found.place)) for obj in found.versions]
        kept = next(seen for label, seen in versions if label == keep)
        others = [(label, seen) for label, seen in versions if seen is not kept]
        self.log.append(
            self.record(
                Repair,
                kept,
                content(merged) if merged else kept.content,
                tuple(seen for label, seen in others if label not in aside),
                tuple((seen, aside[label].encode()) for label, seen in others if label in aside),
            )
        )

    def _at(self, place):
        entry = self.cache.entry(place)
        return self.cache.objects[entry.fid] if entry else None

    def _glimpse(self, path):
        return Seen(self.place(path), self.get(path).fid)

    def _beside(self, place):
        database = database_of(place)
        others = map(self._at, [database] if database else journals_of(place))
        return tuple(obj.content for obj in others if obj)


def start(tree, devices="ab"):
    """A volume that holds `tree`, where "/" stands for a directory, and laptops that cache it."""
    volume = Volume()
    founder = Laptop(volume, "founder")
    for path, value in tree.items():
        if value == "/":
            founder.mkdir(path)
        else:
            founder.write(path, value)
    founder.send()
    return volume, *(Laptop(volume, device) for device in devices)


def interleavings(first, second):
    """Every order in which two logs of these lengths can arrive, as strings of "a" and "b"."""
    if not first or not second:
        return ["a" * first + "b" * second]
    return [
        *("a" + rest for rest in interleavings(first - 1, second)),
        *("b" + rest for rest in interleavings(first, second - 1)),
    ]
