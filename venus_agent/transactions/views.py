"""`.codetta/local`: what an invalidated transaction read and wrote, beside the global tree."""

from msgspec.structs import replace

from cluster.volume.ids import ROOT
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import TOP, Kind, root_directory
from venus_agent.files.browsing import Browser
from venus_agent.files.nodes import Item, Node, Nodes
from venus_agent.transactions.model import Transaction
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_DIRECTORY = replace(root_directory(()), mode=0o755)


class _Folder:
    def __init__(self) -> None:
        self.children: dict[bytes, Item] = {}

    def items(self) -> dict[bytes, Item]:
        return self.children

    def enter(self, name: bytes, volume: Volume) -> "_Folder":
        known = self.children.get(name)
        if known and isinstance(known.folder, _Folder):
            return known.folder
        folder = _Folder()
        self.children[name] = Item(volume, _DIRECTORY, TOP, folder=folder)
        return folder


class PrivateBrowser(Browser):
    """The usual `.codetta` is not shown, as nothing read there could be certified."""

    def __init__(self, nodes: Nodes, volumes: Volumes, earlier: Transaction | None) -> None:
        super().__init__(nodes, volumes)
        self._earlier = earlier
        self._view: Item | None = None

    def lookup(self, parent: Node, name: bytes) -> Node | None:
        if name != RESERVED_NAME or parent.fid != ROOT or parent.folder:
            return super().lookup(parent, name)
        if self._earlier is None or parent.volume is not self._volumes.root():
            return None
        self._view = self._view or self._local_view(self._earlier, parent.volume)
        return self._archived(parent, name, self._view)

    def _local_view(self, transaction: Transaction, root: Volume) -> Item:
        top = _Folder()
        local = top.enter(b"local", root)
        versions = {each.path: each for each in (*transaction.inputs, *transaction.outputs)}
        for path, version in sorted(versions.items()):
            if path and (obj := version.object):
                *above, name = path.split(b"/")
                folder = local
                for step in above:
                    folder = folder.enter(step, root)
                volume = self._volumes.get(version.volume)
                inside = _Folder() if obj.kind in (Kind.DIRECTORY, Kind.MOUNT_POINT) else None
                folder.children[name] = Item(volume, obj, version.place, folder=inside)
        return Item(root, _DIRECTORY, TOP, folder=top)
