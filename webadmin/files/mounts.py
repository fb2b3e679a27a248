"""Mount points, which join volumes into one tree. Making them is for operators, and passes ACLs.

Paths start at the root volume. Failures are ValidationErrors; `Unavailable` may pass by itself.
"""

from contextlib import suppress
from dataclasses import dataclass

from django.core.exceptions import ValidationError

from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import Kind, Object, Place
from cluster.volume.records import Create, Remove, Seen
from webadmin.accounts.models import User
from webadmin.audit.log import audit
from webadmin.files import paths
from webadmin.files.link import Missing, VolumeLink
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume


@dataclass(frozen=True)
class _Site:
    """How far a path leads."""

    link: VolumeLink
    directory: Fid
    rest: paths.Names
    """The names from `directory` on. There is at least one."""
    occupant: Object | None
    """What has the whole path already."""
    above: list[Volume]


def target_of(obj: Object) -> int | None:
    """The id of the volume to which a mount point leads."""
    return int(obj.target) if obj.kind is Kind.MOUNT_POINT else None


def check_free(path: str) -> None:
    """Raises unless a new volume could be mounted there."""
    with Sessions() as sessions:
        if _follow(sessions, paths.split(path)).occupant:
            raise _taken(path)


def mount(volume: Volume, path: str, user: User | None = None) -> None:
    """Makes any directories that are missing. Doing it again does no harm."""
    names = paths.split(path)
    with Sessions() as sessions:
        site = _follow(sessions, names)
        if volume in site.above:
            raise ValidationError(f"The volume {volume} cannot be mounted inside itself.")
        if site.occupant is None:
            site.link.submit(_creations(site, volume), str(user or ""))
            audit(user, "mounted", volume, after={"path": paths.shown(names)})
        elif target_of(site.occupant) != volume.pk:
            raise _taken(path)
    volume.mount_path = paths.shown(names)
    Volume.objects.filter(pk=volume.pk).update(mount_path=volume.mount_path)


def unmount(volume: Volume, path: str, user: User | None = None) -> None:
    """Removes the mount point. The volume and its files stay."""
    names = paths.split(path)
    is_there = False
    with Sessions() as sessions, suppress(Missing):  # somebody may have moved or removed it
        site = _follow(sessions, names)
        if site.occupant and target_of(site.occupant) == volume.pk:
            is_there = True
            seen = Seen.of(site.occupant, Place(site.directory, names[-1]))
            site.link.submit([Remove(*site.link.change(), seen)], str(user or ""))
    noted = Volume.objects.filter(pk=volume.pk, mount_path=paths.shown(names))
    if not (noted.update(mount_path="") or is_there):
        raise Missing(f"The volume {volume} is not mounted at {paths.shown(names)}.")
    audit(user, "unmounted", volume, before={"path": paths.shown(names)})


def _follow(sessions: Sessions, names: paths.Names) -> _Site:
    if not names:
        raise ValidationError("Give a path below the root, such as /projects.")
    if paths.shown(names).encode() != paths.joined(names):
        raise ValidationError("A mount point's path has only characters that can be printed.")
    if RESERVED_NAME in names:
        raise ValidationError("The name .codetta is reserved.")
    if (root := Volume.objects.filter(is_root=True).first()) is None:
        raise ValidationError("There is no root volume to mount it in.")
    link, directory, above = VolumeLink(sessions, root), ROOT, [root]
    for depth, name in enumerate(names[:-1]):
        if (obj := link.lookup(Place(directory, name))) is None:
            return _Site(link, directory, names[depth:], None, above)
        if obj.kind is Kind.DIRECTORY:
            directory = obj.fid
        elif inner := Volume.objects.filter(pk=target_of(obj) or 0).first():
            link, directory, above = VolumeLink(sessions, inner), ROOT, [*above, inner]
        else:
            raise Missing(f"{paths.shown(names[: depth + 1])} is not a directory.")
    return _Site(link, directory, names[-1:], link.lookup(Place(directory, names[-1])), above)


def _creations(site: _Site, volume: Volume) -> list[Create]:
    link, directory, records = site.link, site.directory, []
    for name in site.rest[:-1]:
        place, directory = Place(directory, name), link.writer.fid()
        records.append(Create(*link.change(), place, directory, Kind.DIRECTORY, 0o755))
    place, target = Place(directory, site.rest[-1]), b"%d" % volume.pk
    point = Create(*link.change(), place, link.writer.fid(), Kind.MOUNT_POINT, 0o755, target=target)
    return [*records, point]


def _taken(path: str) -> ValidationError:
    return ValidationError(f"{paths.shown(paths.split(path))} exists already: choose a free path.")
