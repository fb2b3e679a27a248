"""A tree that is not on a server, by its names."""

from itertools import count
from typing import NamedTuple

from cluster.commands import printable
from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import MAX_NAME_BYTES
from cluster.volume.objects import Object, Place
from cluster.volume.state import State
from cluster.volume.view import View
from webadmin.backups.repository.errors import BackupError, Damaged

Path = tuple[bytes, ...]


class Child(NamedTuple):
    object: Object
    true_name: bytes
    """The name in conflict, if this is one of its other versions."""


def shown(path: Path) -> str:
    return printable(b"/" + b"/".join(path))


def split_path(text: str) -> Path:
    names = tuple(n for n in text.encode(errors="surrogateescape").split(b"/") if n)
    if any(n in (b".", b"..") or b"\0" in n for n in names):
        raise BackupError(f"The path '{printable(text)}' may hold no '.', '..' or NUL.")
    return names


class Tree:
    def __init__(self, state: State, has_acls: bool = True) -> None:
        self.state = state
        self.has_acls = has_acls
        self.implied: set[Fid] = set()
        """Directories of which only the name is known."""
        self._view = View(state, device="")

    def get(self, fid: Fid) -> Object:
        if (obj := self.state.object(fid)) is None:
            raise Damaged(f"object {fid.hex()} is missing.")
        return obj

    def entries(self, directory: Fid) -> dict[bytes, Child]:
        """Only a volume can hold a conflict, so its other versions get names of their own."""
        entries = dict(self.state.entries(directory))
        children: dict[bytes, Child] = {}
        for name, entry in entries.items():
            binding = self._view.binding(Place(directory, name))
            if binding:
                children[name] = Child(binding.object, name)
            numbered = (b".conflict-%d" % number for number in count(1))
            spare = (name[: MAX_NAME_BYTES - len(suffix)] + suffix for suffix in numbered)
            for fid in entry.contenders:
                if binding is None or fid != binding.object.fid:
                    free = next(n for n in spare if n not in entries and n not in children)
                    children[free] = Child(self.get(fid), name)
        return children

    def find(self, text: str) -> tuple[Path, Object]:
        """A name that is not valid text may be given as it is printed, such as `caf\\xe9`."""
        path: Path = ()
        obj = self.get(ROOT)
        for given in split_path(text):
            entries = self.entries(obj.fid)
            alike = (name for name in entries if printable(name).encode() == given)
            if (name := given if given in entries else next(alike, None)) is None:
                raise BackupError(f"The backup holds no {shown((*path, given))}.")
            path, obj = (*path, name), entries[name].object
        return path, obj
