"""Going back to outdated copies when the link is lost before their successors have arrived."""

from msgspec.structs import replace

from cluster.volume import keys
from venus_agent.local import LocalVolume


def fall_back(local: LocalVolume) -> None:
    """The rows stay in doubt, so the successors return with the link."""
    tree = local.tree
    for copy in local.outdated.all():
        with tree.announcing():
            local.outdated.drop(copy.place)
            current = tree.at(copy.place)
            rows = [keys.entry_key(copy.place), keys.object_key(copy.object.fid)]
            if (
                current is None
                or current.content != copy.successor
                or (current.fid != copy.object.fid and tree.object(copy.object.fid))
                or any(map(local.is_held, [*rows, keys.object_key(current.fid)]))
                or local.cache.contents.is_complete(current.content)
                or not local.cache.contents.is_complete(copy.object.content)
            ):
                continue
            links = current.links if current.fid == copy.object.fid else (copy.place,)
            with tree.lineage.suspended():
                tree.put_object(replace(copy.object, links=links))
                tree.put_entry(copy.place, copy.entry)
                tree.inherit_rank(current.fid, copy.object.fid)
                if current.fid != copy.object.fid and len(current.links) == 1:
                    # A program that waits to open the successor then looks the name up again.
                    tree.drop_object(current.fid)
            for key in rows:
                local.doubts.add(key)
