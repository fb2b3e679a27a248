"""Restoring a volume or one path of it, in place or as a new volume."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

import msgspec
from django.core.exceptions import ValidationError
from django.db import transaction
from msgspec.structs import replace

from cluster.commands import printable
from cluster.volume import keys
from cluster.volume.acl import Acl
from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind
from cluster.volume.state import State, decode_object
from webadmin.audit.log import audit, snapshot
from webadmin.backups import filling
from webadmin.backups.models import Backup
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.repository.repository import Manifest, Repository, Row
from webadmin.backups.repository.scratch import ScratchRows
from webadmin.backups.trees.planting import Planting, plant
from webadmin.backups.trees.tree import Tree, split_path
from webadmin.files import mounts
from webadmin.inventory.changes import ADMINISTRATORS_ONLY, create_volume
from webadmin.inventory.models import Volume, Vsg
from webadmin.jobs.run import Interrupted, Run
from webadmin.maintenance.replicas import open_replica


class Restore(msgspec.Struct, omit_defaults=True):
    backup: int
    path: str = ""
    """Within the volume. By default, all of it."""
    new_volume: str = ""
    mount_at: str = ""
    vsg: str = ""
    in_place: bool = False
    remove_extra: bool = False
    """In place, also remove what the backup does not hold."""


class Restored(msgspec.Struct):
    volume: str
    changes: int | None
    """None if the volume was filled whole."""


def backup_numbered(number: int) -> Backup:
    if backup := Backup.objects.select_related("target").filter(pk=number).first():
        return backup
    raise ValidationError(f"There is no backup {number}.")


def check(arguments: Restore) -> None:
    backup = backup_numbered(arguments.backup)
    if not backup.is_of_volume:
        raise ValidationError("A backup of the control plane is restored by `codetta recover`.")
    if arguments.in_place == bool(arguments.new_volume):
        raise ValidationError({"new_volume": "Name a new volume, or restore in place."})
    for field in ("path", "mount_at"):
        try:
            split_path(getattr(arguments, field))
        except BackupError as error:
            raise ValidationError({field: str(error)}) from None
    if arguments.in_place:
        _original(backup)
        if arguments.mount_at or arguments.vsg:
            raise ValidationError({"mount_at": "Only a new volume has a mount point and a VSG."})
        return
    if arguments.mount_at and not (arguments.mount_at[0] == "/" and split_path(arguments.mount_at)):
        raise ValidationError({"mount_at": "Give a path in the shared tree, such as /restored."})
    try:
        Volume(name=arguments.new_volume, vsg=_vsg(arguments, backup)).full_clean()
    except ValidationError as error:
        field = "new_volume" if "name" in getattr(error, "error_dict", ()) else "vsg"
        raise ValidationError({field: error.messages}) from None


def restore(run: Run, repository: Repository, backup: Backup, arguments: Restore) -> Restored:
    manifest = repository.manifest(backup.manifest_id)
    if arguments.in_place:
        volume = _original(backup)
        with open_tree(repository, manifest) as tree:
            planting = Planting(
                tree.get(ROOT), tree.find(arguments.path)[0], arguments.remove_extra
            )
            return _plant(run, repository, volume, tree, planting)
    if not split_path(arguments.path):
        with _new_volume(run, backup, arguments, None) as volume:
            filling.fill(run, repository, manifest, volume, partial(_unmounted, run))
            filling.await_members(run, volume)
            return Restored(volume.name, None)
    with open_tree(repository, manifest) as tree:
        path, obj = tree.find(arguments.path)
        if obj.kind is Kind.DIRECTORY:
            planting = Planting(obj, keeps_snapshot=False)
        else:
            parent = tree.get(ROOT)
            for name in path[:-1]:
                parent = tree.entries(parent.fid)[name].object
            planting = Planting(parent, path[-1:], keeps_snapshot=False)
        with _new_volume(run, backup, arguments, planting.top.acl) as volume:
            filling.await_members(run, volume)
            return _plant(run, repository, volume, tree, planting)


@contextmanager
def open_tree(repository: Repository, manifest: Manifest) -> Iterator[Tree]:
    names = (row for row in repository.rows(manifest) if row[0][:1] in (keys.OBJECT, keys.ENTRY))
    with closing(ScratchRows(names)) as rows:
        yield Tree(State(rows))


def _plant(
    run: Run, repository: Repository, volume: Volume, tree: Tree, planting: Planting
) -> Restored:
    with open_replica(volume, run.user_name) as replica:
        supply = partial(filling.supply, run, repository, replica)
        return Restored(volume.name, plant(run, replica, tree, planting, supply))


@contextmanager
def _new_volume(run: Run, backup: Backup, arguments: Restore, acl: Acl | None) -> Iterator[Volume]:
    """Mounted once it is whole, and deleted if it never is. With no ACL it awaits its rows."""
    volume = Volume.objects.filter(pk=run.checkpoint(int) or 0).first()
    if volume is None:
        if arguments.mount_at:
            mounts.check_free(arguments.mount_at)
        with transaction.atomic():
            grants = ADMINISTRATORS_ONLY if acl is None else acl
            vsg = _vsg(arguments, backup)
            volume = create_volume(arguments.new_volume, vsg, grants, awaits_restore=acl is None)
            audit(run.job.created_by, "created", volume, after=snapshot(volume))
            run.save_checkpoint(volume.pk)
    try:
        yield volume
    except Interrupted:
        raise
    except Exception:
        if run.held.exists():  # or else the volume is another attempt's by now
            with transaction.atomic():
                audit(None, "deleted the unfinished", volume)
                volume.delete()
        raise
    if arguments.mount_at:
        mounts.mount(volume, arguments.mount_at, run.job.created_by)
        run.log(f"{volume} is mounted at {volume.mount_path}.")


def _unmounted(run: Run, row: Row) -> Row:
    """A copy that led to live volumes would pass them off as a part of the backup."""
    key, value = row
    if key[:1] != keys.OBJECT or (obj := decode_object(value)).kind is not Kind.MOUNT_POINT:
        return row
    run.log(f"The mount point {printable(obj.links[0].name)} is a dangling link in the copy.")
    link = replace(obj, kind=Kind.SYMLINK, mode=0o777, target=b"#volume-" + obj.target)
    return key, msgspec.msgpack.encode(link)


def _original(backup: Backup) -> Volume:
    if (volume := backup.original) is None:
        raise ValidationError(f"{backup.volume_name} is not here now: restore it as a new volume.")
    return volume


def _vsg(arguments: Restore, backup: Backup) -> Vsg:
    """By default the original's, or else the root's."""
    if arguments.vsg:
        vsg = Vsg.objects.filter(name=printable(arguments.vsg)).first()
    else:
        like = backup.original or Volume.objects.first()
        vsg = like.vsg if like else Vsg.objects.first()
    if vsg is None:
        raise ValidationError("There is no such VSG to hold the new volume.")
    return vsg
