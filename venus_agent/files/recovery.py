"""Taking up the drafts that an earlier run left: closed ones are published, others kept here."""

from venus_agent.cache.drafts import Draft
from venus_agent.files.nodes import Life, Node, Nodes, OpenFile
from venus_agent.files.publisher import Publisher
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


def recover_drafts(
    drafts: list[Draft], volumes: Volumes, nodes: Nodes, publisher: Publisher
) -> None:
    for draft in drafts:
        node = _node_of(draft, volumes.get(draft.header.volume), nodes)
        node.file = OpenFile(
            draft.header.object, draft=draft, must_survive=True, opened_at=node.place
        )
        # A draft that no name leads to could never be saved again, so it goes as it is.
        node.file.is_interrupted = not draft.was_closed and node.life in (Life.LINKED, Life.UNBORN)
        nodes.open[node.id] = node
        if node.life is Life.UNBORN and node.volume.tree.object(node.fid):
            nodes.reconceive(node)
        publisher.closed(node)
        if node.life is Life.UNBORN:
            # It may be on a server already, sent by a clone or before a power cut. News of that
            # object must not be taken for news of this node.
            nodes.reconceive(node)


def _node_of(draft: Draft, volume: Volume, nodes: Nodes) -> Node:
    header = draft.header
    fid, place = header.object.fid, header.place
    if draft.is_unlinked:
        life = Life.UNLINKED
    elif header.unborn:
        if place.name not in (nodes.unborn_in(volume.id, place.directory) or ()):
            node = nodes.node_for(volume, fid, place)
            nodes.conceive(node, draft.object)
            return node
        life = Life.UNLINKED
    elif (obj := volume.tree.object(fid)) and nodes.current(volume.id, fid) is None:
        return nodes.node_for(volume, fid, volume.tree.place_of(obj, place))
    else:
        life = Life.REMOVED
    node = nodes.add(volume, fid, place)
    nodes.detach(node, life, header.object)
    return node
