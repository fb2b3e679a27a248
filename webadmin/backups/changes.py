"""Adding, changing and removing targets, for the pages and the API alike."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from django.core.exceptions import ValidationError
from django.db import transaction

from webadmin.accounts.models import User
from webadmin.audit.log import audit, audited, snapshot
from webadmin.backups.models import Target
from webadmin.backups.repository.cipher import format_key, new_key, parse_key
from webadmin.backups.repository.errors import BackupError, UnknownHostKey
from webadmin.backups.repository.repository import Repository, initialise, read_marker
from webadmin.backups.targets import live_holds, open_repository, take_stock
from webadmin.core.sealing import seal


def add_target(target: Target, user: User, secret: str, encrypt: bool, key_text: str) -> None:
    """A place that holds backups already is taken over as it is, and they are listed."""
    _check(target, secret)
    try:
        key = parse_key(key_text) if key_text else None
    except BackupError as error:
        raise ValidationError({"key": str(error)}) from None
    with _blaming_fields(), closing(target.location.connect()) as store:
        if (marker := read_marker(store)) is None:
            key = key or (new_key() if encrypt else None)
            marker = initialise(store, key)
        if twin := Target.objects.filter(repository_id=marker.id).first():
            raise BackupError(f"That is the target {twin}.")
        if encrypt and marker.key_check is None:
            raise ValidationError({"encrypt": "The backups there already are not encrypted."})
        with _blaming_fields("key"):
            repository = Repository(store, key)
        target.repository_id, target.sealed_key = marker.id, seal(key) if key else ""
        target.stored_bytes = sum(store.sizes("packs").values())
        with transaction.atomic():
            target.is_default |= not Target.objects.exists()
            _save(target)
            audit(user, "created", target, after=snapshot(target))
        take_stock(target, repository)


def change_target(target: Target, user: User, secret: str) -> None:
    """An empty secret keeps the old one. A new address must lead to the same backups."""
    before = Target.objects.get(pk=target.pk).location
    is_elsewhere = (target.address, target.endpoint) != (before.address, before.endpoint)
    if is_elsewhere and not secret:
        target.sealed_secret = ""  # it was meant for the old place only
    _check(target, secret)
    if target.location != before:
        with _blaming_fields(), open_repository(target):
            pass
    with audited(user, "changed", target):
        _save(target)


@transaction.atomic
def remove_target(target: Target, user: User) -> None:
    """Its files stay where they are."""
    if hold := live_holds(target).first():
        raise ValidationError(f"Job {hold.job_id} is using it: wait, or cancel that job.")
    audit(user, "deleted", target, before=snapshot(target))
    target.delete()
    if heir := Target.objects.first():
        Target.objects.filter(pk=heir.pk).update(is_default=True)


def reveal_key(target: Target, user: User) -> str:
    if (key := target.key) is None:
        raise ValidationError(f"{target} is not encrypted.")
    audit(user, "was shown the key of", target)
    return format_key(key)


def _check(target: Target, secret: str) -> None:
    target.full_clean(validate_constraints=False)
    if secret:
        target.sealed_secret = seal(secret.encode(errors="replace"))
    if faults := target.location.faults():
        raise ValidationError(dict(faults.items()))


def _save(target: Target) -> None:
    others = Target.objects.exclude(pk=target.pk).filter(is_default=True)
    if target.is_default:
        others.update(is_default=False)
    target.is_default = not others.exists()
    target.save()


@contextmanager
def _blaming_fields(field: str = "address") -> Iterator[None]:
    try:
        yield
    except UnknownHostKey as error:
        raise ValidationError({"host_key": str(error)}) from None
    except BackupError as error:
        raise ValidationError({field: str(error)}) from None
