"""The registry of what jobs can do. An app declares its kinds in its `job_kinds` module.

    class Scrub(msgspec.Struct):
        volume: str

    @job_kind("scrub", Scrub, title="Scrub {volume}")
    def scrub(run: Run, arguments: Scrub) -> Result: ...

A job may be started again at any point, so each of its steps must be idempotent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec
from django.core.exceptions import ValidationError

from webadmin.core.access import Audience
from webadmin.jobs.broker import Lane
from webadmin.jobs.run import Run

Arguments = TypeVar("Arguments", bound=msgspec.Struct)
Work = Callable[[Run, Arguments], object]
"""Returns the job's result: anything that msgspec can write as JSON."""


class NoArguments(msgspec.Struct):
    pass


@dataclass(frozen=True)
class JobKind(Generic[Arguments]):
    name: str
    arguments_type: type[Arguments]
    work: Work[Arguments]
    title: str | Callable[[Arguments], str]
    audience: Audience
    lane: Lane
    validate: Callable[[Arguments], object] | None

    def title_of(self, arguments: Arguments) -> str:
        if isinstance(self.title, str):
            return self.title.format_map(msgspec.structs.asdict(arguments))
        return self.title(arguments)

    def parse(self, fields: dict[str, Any]) -> Arguments:
        if unknown := sorted(fields.keys() - set(self.arguments_type.__struct_fields__)):
            raise ValidationError(f"A {self.name} job takes no {', '.join(unknown)}.")
        try:
            return msgspec.convert(fields, self.arguments_type)
        except msgspec.ValidationError as error:
            raise ValidationError(f"A {self.name} job cannot take this: {error}.") from None


_kinds: dict[str, JobKind[Any]] = {}


def job_kind(
    name: str,
    arguments_type: type[Arguments],
    *,
    title: str | Callable[[Arguments], str],
    audience: Audience = Audience.OPERATOR,
    lane: Lane = Lane.LONG,
    validate: Callable[[Arguments], object] | None = None,
) -> Callable[[Work[Arguments]], JobKind[Arguments]]:
    """`audience` may start, cancel and retry it. `validate` may refuse it, by ValidationError.

    Viewers can read a job's arguments, so those never hold a secret.
    """

    def register(work: Work[Arguments]) -> JobKind[Arguments]:
        if name in _kinds:
            raise ValueError(f"two kinds of job are named {name}")
        _kinds[name] = JobKind(name, arguments_type, work, title, audience, lane, validate)
        return _kinds[name]

    return register


def kind_named(name: str) -> JobKind[Any]:
    if name not in _kinds:
        raise ValidationError(f"No job is of kind {name!r}. Use one of: {', '.join(kind_names())}.")
    return _kinds[name]


def kind_names() -> list[str]:
    return sorted(_kinds)
