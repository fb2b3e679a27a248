from typing import Annotated

import msgspec
from django.core.exceptions import ValidationError

from webadmin.core.access import Audience
from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name
from webadmin.jobs.kinds import NoArguments, job_kind
from webadmin.jobs.run import Run
from webadmin.maintenance import adoption, resolving, scrubbing, snapshots
from webadmin.maintenance.replicas import open_replica
from webadmin.maintenance.volumes import OnVolumes, chosen_volumes, for_each_volume, volume_named

MAX_SNAPSHOTS_KEPT = 1000


class TakeSnapshot(OnVolumes):
    name: Annotated[str, msgspec.Meta(max_length=MAX_NAME_CHARACTERS)] = ""
    """By default, the time of the job."""
    keep: Annotated[int, msgspec.Meta(ge=0, le=MAX_SNAPSHOTS_KEPT)] = 0
    """Makes it an automatic snapshot, of which this many are kept."""


class DropSnapshot(msgspec.Struct):
    volume: str
    name: str


class Results(msgspec.Struct):
    volumes: list[resolving.Resolved] | list[scrubbing.Scrubbed] | list[snapshots.Taken]


@job_kind("resolve", OnVolumes, title=lambda a: f"Resolve {a.subject}", validate=chosen_volumes)
def resolve(run: Run, arguments: OnVolumes) -> Results:
    return Results(for_each_volume(run, arguments, lambda v: resolving.resolve(run, v)))


@job_kind("scrub", OnVolumes, title=lambda a: f"Scrub {a.subject}", validate=chosen_volumes)
def scrub(run: Run, arguments: OnVolumes) -> Results:
    return Results(for_each_volume(run, arguments, lambda v: scrubbing.scrub(run, v)))


def _check_snapshot(arguments: TakeSnapshot) -> None:
    chosen_volumes(arguments)
    if not arguments.name:
        return
    validate_name(arguments.name)
    if arguments.keep:
        raise ValidationError("Automatic snapshots name themselves: give a name or keep, not both.")
    if arguments.name.startswith(snapshots.RESERVED_PREFIXES):
        prefixes = ", ".join(snapshots.RESERVED_PREFIXES)
        raise ValidationError(f"A snapshot's name may not begin with {prefixes}")


@job_kind(
    "snapshot", TakeSnapshot, title=lambda a: f"Snapshot {a.subject}", validate=_check_snapshot
)
def snapshot(run: Run, arguments: TakeSnapshot) -> Results:
    # The same at every attempt, and different for two jobs of one second.
    moment = f"{run.job.created_at:%Y-%m-%d-%H%M}-{run.job.pk}"
    name = arguments.name or (snapshots.AUTOMATIC if arguments.keep else "") + moment
    taken = for_each_volume(run, arguments, lambda v: snapshots.take(run, v, name, arguments.keep))
    return Results(taken)


@job_kind(
    "drop-snapshot",
    DropSnapshot,
    title="Drop the snapshot {name} of {volume}",
    validate=lambda arguments: volume_named(arguments.volume),
)
def drop_snapshot(run: Run, arguments: DropSnapshot) -> None:
    with open_replica(volume_named(arguments.volume)) as replica:
        if any(snapshot.name == arguments.name for snapshot in replica.snapshots()):
            replica.drop_snapshots([arguments.name])
            replica.await_peers()
        elif run.job.attempt == 1:
            raise ValidationError(f"{arguments.volume} has no snapshot named {arguments.name}.")


@job_kind(
    "adopt", NoArguments, title="Adopt the servers' configuration", audience=Audience.ADMINISTRATOR
)
def adopt(run: Run, arguments: NoArguments) -> None:
    for line in adoption.adopt_newest().notes or ["No server has a newer configuration."]:
        run.log(line)
