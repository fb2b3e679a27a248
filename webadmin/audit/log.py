"""Writing the audit log. Call it in the transaction that makes the change.

audit(user, "created", volume, after=snapshot(volume))

with audited(user, "changed", volume):
    form.save()
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from django.db import models, transaction
from django.forms.models import model_to_dict

from cluster.commands import printable
from webadmin.accounts.models import User
from webadmin.audit.models import AuditEntry

SYSTEM = "(system)"

Fields = Mapping[str, object]


def audit(
    actor: User | str | None,
    action: str,
    subject: models.Model | str,
    *,
    before: Fields | None = None,
    after: Fields | None = None,
) -> AuditEntry:
    """`action` is in the past tense. Of `before` and `after`, only what differs is kept."""
    old, new = dict(before or {}), dict(after or {})
    for name in old.keys() & new.keys():
        if old[name] == new[name]:
            del old[name], new[name]
    return AuditEntry.objects.create(
        actor=str(actor or SYSTEM),
        action=action,
        kind="" if isinstance(subject, str) else str(subject._meta.verbose_name),
        subject=printable(str(subject)),
        before=old,
        after=new,
    )


@contextmanager
def audited(actor: User | str | None, action: str, subject: models.Model) -> Iterator[None]:
    """One transaction, logged with the subject's stored fields before and after it."""
    with transaction.atomic():
        before = _stored(subject)
        yield
        audit(actor, action, subject, before=before, after=_stored(subject))


def snapshot(instance: models.Model) -> Fields:
    """The editable fields, so declare a secret with `editable=False`."""
    fields = model_to_dict(instance, exclude=["id", "password", "last_login"])
    for field in instance._meta.get_fields():
        if field.name in fields and field.many_to_many:
            fields[field.name] = sorted(map(str, fields[field.name]))
        elif fields.get(field.name) is not None and field.is_relation:
            fields[field.name] = str(getattr(instance, field.name))
    return fields


def _stored(subject: models.Model) -> Fields:
    row = type(subject)._base_manager.filter(pk=subject.pk).first()
    return snapshot(row) if row else {}
