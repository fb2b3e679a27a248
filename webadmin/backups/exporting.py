"""A backup, or one path of it, as a tar to download."""

from collections.abc import Iterator

from django.core.exceptions import ValidationError
from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header

from cluster.commands import printable
from webadmin.accounts.models import User
from webadmin.audit.log import audit
from webadmin.backups.models import Backup
from webadmin.backups.repository.errors import BackupError, Damaged
from webadmin.backups.restoring import open_tree
from webadmin.backups.targets import open_repository
from webadmin.backups.trees.tar_export import write_tar

_PART_BYTES = 256 * 1024


def tar_response(backup: Backup, path: str, user: User) -> StreamingHttpResponse:
    """A fault that shows later breaks the connection, so that no cut tar looks whole."""
    if not backup.is_of_volume:
        raise ValidationError("Only the backup of a volume can be exported.")
    parts = _parts(backup, path)
    try:
        next(parts)
    except Damaged as error:
        raise ValidationError(f"The backup is damaged: {error}") from None
    except BackupError as error:
        raise ValidationError(str(error)) from None
    audit(user, "exported", backup, after={"path": printable(path or "/")})
    name = f"{backup.volume_name}-{backup.taken_at:%Y-%m-%d-%H%M}.tar"
    headers = {"Content-Disposition": content_disposition_header(True, name)}
    return StreamingHttpResponse(parts, content_type="application/x-tar", headers=headers)


def _parts(backup: Backup, wanted: str) -> Iterator[bytes]:
    """The first is empty, and comes once the path has been found."""
    with (
        open_repository(backup.target) as repository,
        open_tree(repository, repository.manifest(backup.manifest_id)) as tree,
    ):
        path, top = tree.find(wanted)
        yield b""
        part = bytearray()
        name = path[-1] if path else backup.volume_name.encode()
        for piece in write_tar(tree, name, top, repository.read):
            part += piece
            if len(part) >= _PART_BYTES:
                yield bytes(part)
                part.clear()
        yield bytes(part)
