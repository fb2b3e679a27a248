"""What `venus status` and `venus conflicts` report."""

import os.path
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from cluster.commands import humane_rate, plural, printable
from cluster.protocol import refusals
from cluster.volume.view import ConflictView
from venus_agent.control.messages import basics
from venus_agent.files.special import conflict_id, version_path
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_NAMED_FILES = 5
_NEXT_STEPS = {
    refusals.FORBIDDEN: "ask for the right, or save them elsewhere with `venus export`",
    refusals.QUOTA: "remove something, or ask for a larger quota",
    refusals.NO_SPACE: "they will go when the server has room",
    refusals.BEHIND: "they will go when the server has caught up with its peers",
    refusals.EXPIRED: "it renews itself once the control plane can be reached",
    refusals.UNAUTHORISED: "ask an administrator; `venus export` saves unsent work",
}


def status(venus: Venus, mount: bytes) -> basics.Status:
    room = venus.cache.room
    return basics.Status(
        venus.identity.name,
        venus.identity.user,
        mount,
        [_volume_status(volume) for volume in venus.volumes],
        list(servers(venus)),
        basics.CacheStatus(room.used_bytes, room.limit_bytes),
        list(_notices(venus)),
    )


def conflicts(venus: Venus, mount: bytes) -> list[basics.Conflict]:
    found = [
        _conflict(venus, volume, conflict, mount)
        for volume in venus.volumes
        for conflict in volume.local.conflicts.all()
    ]
    return sorted(found, key=lambda conflict: conflict.path)


def conflict_path(venus: Venus, volume: Volume, conflict: ConflictView) -> bytes:
    """From the top of the mount. The cache knows of later renames, where it has the directory."""
    if volume.tree.listed(conflict.place.directory):
        return venus.volumes.path(volume.id, conflict.place)
    return venus.volumes.beneath(volume.id, conflict.path)


def iso_time(time_ns: int) -> str:
    moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=time_ns // 10**9)
    return moment.isoformat()


def _conflict(
    venus: Venus, volume: Volume, conflict: ConflictView, mount: bytes
) -> basics.Conflict:
    def file(index: int | None) -> bytes:
        return os.path.join(mount, version_path(volume.id, conflict, index))

    versions = [
        basics.Version(
            each.author.user,
            each.author.device,
            iso_time(each.author.time_ns),
            file(index),
            each.content.size,
            index == conflict.shown,
        )
        for index, each in enumerate(conflict.versions)
    ]
    return basics.Conflict(
        conflict_id(volume.id, conflict),
        conflict.kind.name.lower(),
        os.path.join(mount, conflict_path(venus, volume, conflict)),
        volume.name,
        versions,
        file(None) if conflict.base else None,
    )


def _volume_status(volume: Volume) -> basics.VolumeStatus:
    log = volume.local.log
    drafts = [
        d for d in volume.local.cache.drafts.all() if d.header.volume == volume.id and d.was_closed
    ]
    reachable = {session.server for session in volume.attachment.avsg()}
    vsg = list(volume.attachment.location.vsg)
    return basics.VolumeStatus(
        volume.name,
        volume.policy.state().value,
        vsg,
        [name for name in vsg if name in reachable],
        log.unacknowledged_count + len(drafts),
        log.unacknowledged_bytes + sum(draft.size for draft in drafts),
        len(volume.local.conflicts),
        sum(pending.refusal is not None for pending in log.unacknowledged()),
        len(log) - log.unacknowledged_count,
        volume.policy.mode.value,
        None if (drain_s := volume.forecast.drain_s()) is None else round(drain_s, 1),
        "objects" if volume.watcher.is_narrowed else "volume",
    )


def servers(venus: Venus) -> Iterator[basics.ServerStatus]:
    known = venus.servers
    names = dict.fromkeys(
        name for volume in venus.volumes for name in volume.attachment.location.vsg
    )
    for name in names or known.links:
        link = known.links.get(name)
        estimates = known.gauge.estimates(name)
        rate_bps, rtt_s = known.gauge.known_bps(name), estimates.rtt_s
        is_resting = known.roster.is_resting(name)
        yield basics.ServerStatus(
            name,
            known.connection(name) is not None,
            round(rate_bps) if rate_bps else None,
            None if rtt_s is None else round(rtt_s * 1000, 1),
            str(known.refusals.get(name) or (link.last_error if link and not is_resting else "")),
            round(estimates.send_bps) if estimates.send_bps else None,
            round(estimates.receive_bps) if estimates.receive_bps else None,
            is_resting,
        )


def _notices(venus: Venus) -> Iterator[str]:
    for source in venus.notices:
        yield from source()
    if hint_bps := venus.servers.preferences.hint_bps:
        rate = humane_rate(hint_bps)
        yield f"Links are taken for {rate}: `venus mode --bandwidth auto` ends that."
    if venus.servers.disconnected_by_choice:
        yield "Disconnected by choice: `venus reconnect` ends that."
    for code, refusal in {each.code: each for each in venus.servers.refusals.values()}.items():
        if code != refusals.UNAVAILABLE:
            yield f"The servers refuse this laptop ({refusal}): {_next_step(code)}."
    for volume in venus.volumes:
        yield from _volume_notices(volume)
    interrupted = [
        printable(venus.volumes.path(node.volume.id, node.place))
        for node in venus.nodes.open.values()
        if node.file and node.file.is_interrupted
    ]
    if interrupted:
        yield (
            f"A crash caught {plural(len(interrupted), 'file')} in mid-write. Each stays as it is"
            f" on this laptop until you save or `touch` it: {', '.join(interrupted[:_NAMED_FILES])}"
            f"{', ...' if len(interrupted) > _NAMED_FILES else ''}"
        )


def _volume_notices(volume: Volume) -> Iterator[str]:
    refused = [pending.refusal for pending in volume.local.log.unacknowledged() if pending.refusal]
    examples = {refusal.code: refusal for refusal in refused}
    for code, count in Counter(refusal.code for refusal in refused).items():
        changes = plural(count, "change")
        yield f"{volume.name}: {changes} refused ({examples[code].message}): {_next_step(code)}."
    if count := len(volume.local.conflicts):
        yield f"{volume.name}: {plural(count, 'conflict')}: see `venus conflicts`."
    is_short = len(volume.attachment.avsg()) < min(2, len(volume.attachment.location.vsg))
    if is_short and (count := volume.spreader.settled_for_one):
        yield f"{volume.name}: the cache filled, so just one server has {plural(count, 'change')}."


def _next_step(code: str) -> str:
    return _NEXT_STEPS.get(code, "see `venus pending`")
