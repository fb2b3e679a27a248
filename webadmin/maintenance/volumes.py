"""What the jobs that take a volume's name share. An empty name stands for every volume."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
from django.core.exceptions import ValidationError

from cluster.commands import printable
from webadmin.inventory.models import Volume
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run

Subject = TypeVar("Subject")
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
    return for_each(run, chosen_volumes(arguments), work)


def for_each(run: Run, subjects: Sequence[Subject], work: Callable[[Subject], T]) -> list[T]:
    """One failure fails the job, but only after the others have had their turn."""
    results, failed = [], []
    for number, subject in enumerate(subjects):
        run.progress(number, len(subjects), str(subject))
        run.check()
        try:
            results.append(work(subject))
        except JobFailure as failure:
            if len(subjects) == 1:
                raise
            run.log(str(failure), Level.ERROR)
            failed.append(str(subject))
    if failed:
        raise JobFailure(f"It failed for {', '.join(failed)}: the log says why.")
    return results
