"""Which backups a target's rule lets go. Days count only if they have a backup, so none ages out
merely because backups have stopped."""

from collections.abc import Iterable
from itertools import groupby

from webadmin.backups.models import Backup, Target


def expired(target: Target, backups: Iterable[Backup]) -> list[Backup]:
    newest_first = sorted(backups, key=lambda b: (b.volume_id, b.taken_at), reverse=True)
    by_volume = groupby(newest_first, key=lambda backup: backup.volume_id)
    return [backup for _, some in by_volume for backup in _expired(target, list(some))]


def _expired(target: Target, backups: list[Backup]) -> list[Backup]:
    sound = [backup for backup in backups if not backup.fault]
    kept = sound[: target.keep_last]
    periods = (
        ("%F", target.keep_daily),
        ("%G %V", target.keep_weekly),
        ("%Y %m", target.keep_monthly),
    )
    for period, count in periods:
        groups = groupby(sound, key=lambda backup: backup.taken_at.strftime(period))
        kept += [next(group) for _, group in groups][:count]
    # A damaged one takes no sound one's place, and may be all there is of its time.
    oldest = min((backup.taken_at for backup in kept), default=None)
    kept += [b for b in backups if b.fault and (oldest is None or b.taken_at >= oldest)]
    return [backup for backup in backups if backup not in kept]
