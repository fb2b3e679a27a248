"""What the jobs that take a volume's name share. An empty name stands for every volume."""

from collections.abc import Callable
from typing import TypeVar

import msgspec
from django.core.exceptions import ValidationError

from cluster.commands import printable
from webadmin.inventory.models import Volume
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run

T = TypeVar("T")


class OnVolumes(msgspec.Struct, omit_defaults=True):
    volume: str = ""

    @property
    def subject(self) -> str:
        return self.volume or "every volume"


def volume_named(name: str) -> Volume:
    if volume := Volume.objects.filter(name=printable(name)).first():
        return volume
    raise ValidationError(f"No volume is named '{printable(name)}'.")


def chosen_volumes(arguments: OnVolumes) -> list[Volume]:
    if arguments.volume:
        return [volume_named(arguments.volume)]
    return list(Volume.objects.filter(awaits_restore=False))


def for_each_volume(run: Run, arguments: OnVolumes, work: Callable[[Volume], T]) -> list[T]:
    """One volume's failure fails the job, but only after the others have had their turn."""
    volumes = chosen_volumes(arguments)
    results, failed = [], []
    for number, volume in enumerate(volumes):
        run.progress(number, len(volumes), volume.name)
        run.check()
        try:
            results.append(work(volume))
        except JobFailure as failure:
            if len(volumes) == 1:
                raise
            run.log(str(failure), Level.ERROR)
            failed.append(volume.name)
    if failed:
        raise JobFailure(f"It failed for {', '.join(failed)}: the log says why.")
    return results
