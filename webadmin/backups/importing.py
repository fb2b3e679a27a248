"""Importing a tar. It waits among the volume's chunks, where a worker on any host can read it."""

from contextlib import closing
from typing import IO, TYPE_CHECKING

import msgspec
from django.core.exceptions import ValidationError

from cluster.commands import humane_size, plural
from cluster.volume.ids import ROOT
from cluster.volume.objects import Content
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.repository.scratch import ScratchRows
from webadmin.backups.trees.planting import Planting, plant
from webadmin.backups.trees.streams import Uploader, open_upload
from webadmin.backups.trees.tar_import import TarReader
from webadmin.backups.trees.tree import split_path
from webadmin.inventory.models import Volume
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run
from webadmin.maintenance.replicas import open_replica
from webadmin.maintenance.volumes import volume_named

if TYPE_CHECKING:
    from _typeshed import SupportsRead

MAX_LISTED = 200


class ImportTar(msgspec.Struct):
    volume: str
    upload: Content
    path: str = ""
    skip_bad: bool = False


class Imported(msgspec.Struct):
    volume: str
    members: int
    skipped: int
    changes: int


def check(arguments: ImportTar) -> None:
    volume_named(arguments.volume)
    try:
        split_path(arguments.path)
    except BackupError as error:
        raise ValidationError({"path": str(error)}) from None
    if arguments.upload.size <= 0 or len(arguments.upload.root) != 32:
        raise ValidationError("The file is empty.")


def stash(volume: Volume, source: "SupportsRead[bytes]") -> Content:
    try:
        with open_replica(volume) as replica:
            uploader = Uploader(replica)
            content = uploader.add(source)
            uploader.flush()
    except JobFailure as failure:
        raise ValidationError(str(failure)) from None
    return content


def import_tar(run: Run, arguments: ImportTar) -> Imported:
    volume = volume_named(arguments.volume)
    skipped = total_bytes = 0

    def refuse(reason: str) -> None:
        nonlocal skipped
        skipped += 1
        if skipped <= MAX_LISTED:
            run.log(reason, Level.WARNING)

    with open_replica(volume, run.user_name) as replica, closing(ScratchRows()) as rows:
        uploader, source = Uploader(replica, run.pulse), open_upload(replica, arguments.upload)

        def keep(data: IO[bytes], size_bytes: int) -> Content:
            nonlocal total_bytes
            total_bytes += size_bytes
            if 0 < volume.quota_bytes < total_bytes:
                quota = humane_size(volume.quota_bytes)
                raise JobFailure(f"The tar holds more than the quota of {volume}, {quota}.")
            run.progress(source.tell(), arguments.upload.size + 1, "reading the tar")
            return uploader.add(data)

        reader = TarReader(rows, split_path(arguments.path), keep)
        reader.read(source, refuse)
        if skipped and not arguments.skip_bad:
            raise JobFailure(
                f"Nothing was imported, because of {plural(skipped, 'bad member')}: the log lists "
                "them. Mend the tar, or choose to skip them."
            )
        uploader.flush()
        changes = plant(run, replica, reader.tree, Planting(reader.tree.get(ROOT)), None)
    return Imported(volume.name, reader.members, skipped, changes)
