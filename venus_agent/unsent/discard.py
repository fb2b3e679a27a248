"""Backing out unsent changes. One that a server may have applied can only be changed again."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from cluster.commands import humane_size, printable
from cluster.volume.objects import Object
from rpc2 import LinkDown, Refused
from venus_agent.cml.log import Pending, Stage
from venus_agent.cml.order import with_dependents, with_prerequisites
from venus_agent.control.messages.unsent import Discarded
from venus_agent.errors import CommandError
from venus_agent.remote.applied import unapplied
from venus_agent.unsent.changes import Describer, touches
from venus_agent.unsent.undo import back_out
from venus_agent.unsent.work import fids_in, made_by
from venus_agent.venus import Venus
from venus_agent.volume import Volume


async def discard(
    venus: Venus, top: bytes, dry_run: bool = False, force: bool = False
) -> Discarded:
    """Backs out the changes at or beneath a path, and those that depend on them.

    What they wrote goes to the trash. Only with `force` may that be more than the trash holds.
    """
    await venus.kernel.settle()
    await venus.publisher.idle()
    result = Discarded([], [])
    for volume in venus.volumes:
        if not (chosen := _chosen(venus, volume, top)):
            continue
        # No batch is on its way while the turn is held.
        async with volume.attachment.turn:
            lacking = await _lacked_by_all(volume, chosen)
            chosen = _chosen(venus, volume, top)
            unsure = {p for p in chosen if p.stage is not Stage.FRESH and p not in lacking}
            kept = set(with_prerequisites(chosen, unsure.__contains__))
            doomed = [pending for pending in chosen if pending not in kept]
            describer = Describer(venus, volume)
            result.changes += map(describer.change, doomed)
            result.kept += [describer.change(pending) for pending in chosen if pending in kept]
            if not dry_run:
                result.is_exact &= _drop(venus, volume, doomed, force)
        if volume.attachment.session and not dry_run:
            with suppress(LinkDown):
                await volume.coherence.refresh()
                result.is_exact = True
    await venus.cache.checkpoint()
    await venus.kernel.settle()
    return result


def _chosen(venus: Venus, volume: Volume, top: bytes) -> list[Pending]:
    describer = Describer(venus, volume)
    waiting = list(volume.local.log.unacknowledged())
    named = {pending for pending in waiting if touches(describer.change(pending), top)}
    chosen = with_dependents(waiting, named.__contains__)
    gates = volume.local.log.gates.values()
    if any(gate.owns(pending) or gate.builds_on(pending) for gate in gates for pending in chosen):
        raise CommandError(
            "a pending transaction made or used that: run `venus txn abort ID` first"
        )
    return chosen


async def _lacked_by_all(volume: Volume, chosen: list[Pending]) -> set[Pending]:
    """Of the records that were sent, those that every server of the VSG says it has not got."""
    sent = [pending for pending in chosen if pending.stage is not Stage.FRESH]
    if not sent:
        return set()
    lacking = {pending.id for pending in sent}
    async with volume.attachment.whole_vsg():
        sessions = volume.attachment.avsg()
        if {session.server for session in sessions} != set(volume.attachment.location.vsg):
            return set()
        try:
            for session in sessions:
                lacking = await unapplied(session, volume.id, sorted(lacking))
        except (LinkDown, Refused):
            return set()
    return {pending for pending in sent if pending.id in lacking}


def _drop(venus: Venus, volume: Volume, doomed: list[Pending], force: bool) -> bool:
    describer, trash = Describer(venus, volume), venus.cache.trash
    for fid in {fid for pending in doomed for fid in fids_in(pending)}:
        node = venus.nodes.current(volume.id, fid)
        if node and node.file and (node.file.writers or node.file.draft):
            name = printable(describer.path(node.place))
            raise CommandError(f"{name} is being written: close or save it first")
        if venus.nodes.unborn_in(volume.id, fid):
            raise CommandError("a file is being written in a folder that would go: close it first")
    written = list(_written(volume, doomed))
    size_bytes = sum(obj.content.size for obj in written)
    if not force and not trash.can_hold(len(written), size_bytes):
        raise CommandError(
            f"the trash cannot hold all of it ({humane_size(size_bytes)}): save it with"
            " `venus export`, then use --force"
        )
    top = len(venus.volumes.beneath(volume.id, b""))
    with venus.cache.database:
        for obj in written:
            trash.add(volume.id, describer.path(obj.links[0])[top:].lstrip(b"/"), obj)
        return back_out(volume.local, doomed)


def _written(volume: Volume, doomed: list[Pending]) -> Iterable[Object]:
    """Oldest first, each under the name and with the attributes that it has now."""
    for pending in doomed:
        if made := made_by(volume.local.log.record(pending)):
            now = volume.tree.object(made.fid)
            yield replace(now, content=made.content) if now else made
