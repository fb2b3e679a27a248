"""From a trace to something that can be played: what must exist first, and steps that all fit.

A trace starts in the middle of a tree's life, and has nothing of what other laptops did meanwhile.
So what it uses without making is taken to have been there, and steps that cannot fit are left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from venus_agent.trace.events import Event, Operation


@dataclass(eq=False)
class _Thing:
    size: int = 0
    entries: "dict[str, _Thing | None] | None" = None
    """For a directory. None under a name says that it is known to be free."""
    origin: str | None = None
    """Its path at the start, with a final slash, if it was there."""
    links: int = 1
    is_symlink: bool = False


class _Misfit(Exception):
    pass


@dataclass
class Script:
    found: list[tuple[str, int | None]] = field(default_factory=list)
    """Paths with their sizes, or None for a directory. Parents come first."""
    steps: list[Event] = field(default_factory=list)
    left_out: int = 0
    high_water_bytes: int = 0
    """The most that the files used so far, and not yet removed, ever took together."""


def script_of(events: Iterable[Event]) -> Script:
    model = _Model()
    for event in events:
        try:
            model.take(event)
        except _Misfit:
            model.script.left_out += 1
        else:
            model.script.steps.append(event)
    return model.script


class _Model:
    def __init__(self) -> None:
        self.script = Script()
        self._top = _Thing(entries={}, origin="")
        self._live_bytes = 0

    def take(self, event: Event) -> None:
        folder, name = self._folder_of(event.path)
        if event.operation is Operation.WRITE:
            self._write(folder, name, event)
        elif event.operation in (Operation.MKDIR, Operation.SYMLINK):
            _require(_entries(folder).get(name) is None)
            is_symlink = event.operation is Operation.SYMLINK
            _entries(folder)[name] = _Thing(0, None if is_symlink else {}, is_symlink=is_symlink)
        else:
            thing = self._find(folder, name, None if event.is_directory else event.size)
            _require((thing.entries is not None) == event.is_directory)
            self._use(folder, name, thing, event)

    def _write(self, folder: _Thing, name: str, event: Event) -> None:
        thing = self._replaced(folder, name, event) or _Thing()
        _require(thing.entries is None and not thing.is_symlink)
        self._grow(event.size - thing.size)
        thing.size = event.size
        _entries(folder)[name] = thing

    def _use(self, folder: _Thing, name: str, thing: _Thing, event: Event) -> None:
        if event.operation is Operation.READ:
            _require(thing.entries is None and not thing.is_symlink)
        elif event.operation is Operation.REMOVE:
            self._unlink(thing)
            _entries(folder)[name] = None
        elif event.operation is Operation.LINK:
            to_folder, to_name = self._folder_of(event.to)
            _require(thing.entries is None and _entries(to_folder).get(to_name) is None)
            thing.links += 1
            _entries(to_folder)[to_name] = thing
        elif event.operation is Operation.RENAME:
            _require(not f"{event.to}/".startswith(f"{event.path}/"))
            to_folder, to_name = self._folder_of(event.to)
            if target := self._replaced(to_folder, to_name, event):
                _require(target is not thing and (target.entries is None) != event.is_directory)
                self._unlink(target)
            _entries(folder)[name], _entries(to_folder)[to_name] = None, thing

    def _replaced(self, folder: _Thing, name: str, event: Event) -> _Thing | None:
        if event.replaced_size is None or name in _entries(folder) or folder.origin is None:
            return _entries(folder).get(name)
        return self._find(folder, name, event.replaced_size)

    def _folder_of(self, path: str) -> tuple[_Thing, str]:
        *parents, name = path.split("/")
        folder = self._top
        for parent in parents:
            folder = self._find(folder, parent, None)
        return folder, name

    def _find(self, folder: _Thing, name: str, size: int | None) -> _Thing:
        entries = _entries(folder)
        if name not in entries and folder.origin is not None:
            path = folder.origin + name
            entries[name] = _Thing(size or 0, {} if size is None else None, f"{path}/")
            self.script.found.append((path, size))
            self._grow(size or 0)
        if thing := entries.get(name):
            return thing
        raise _Misfit

    def _unlink(self, thing: _Thing) -> None:
        _require(not any((thing.entries or {}).values()))
        thing.links -= 1
        if not thing.links:
            self._grow(-thing.size)

    def _grow(self, size_bytes: int) -> None:
        self._live_bytes += size_bytes
        self.script.high_water_bytes = max(self.script.high_water_bytes, self._live_bytes)


def _entries(folder: _Thing) -> dict[str, _Thing | None]:
    if folder.entries is None:
        raise _Misfit
    return folder.entries


def _require(fits: bool) -> None:
    if not fits:
        raise _Misfit
