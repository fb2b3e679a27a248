"""Bringing Django up on a state folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from cluster.commands import Failure
from webadmin.site import STATE_VARIABLE, load_site

_ADMIN_PACKAGES = ("django", "celery", "gunicorn", "ninja")


def require_admin_extra() -> None:
    if not all(map(find_spec, _ADMIN_PACKAGES)):
        raise Failure("the control plane is not installed: install Codetta as `codetta[admin]`")


def start_django(folder: Path) -> None:
    require_admin_extra()
    if load_site(folder) is None:
        raise Failure(f"there is no control plane in {folder}: run `codetta init` first")
    os.environ[STATE_VARIABLE] = str(folder)
    os.environ["DJANGO_SETTINGS_MODULE"] = "webadmin.settings"
    os.umask(0o077)
    import django

    try:
        django.setup()
    except ValueError as error:  # how dj-database-url reports a URL that it cannot read
        if type(error).__module__ != "dj_database_url":
            raise
        raise Failure(
            "DATABASE_URL is not of the form postgres://USER:PASSWORD@HOST/NAME"
        ) from None


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Turns what an administrator can mend into one line."""
    from django.core.exceptions import ImproperlyConfigured, ValidationError
    from django.db import OperationalError

    try:
        yield
    except OperationalError as error:
        cause = str(error).partition("\n")[0]
        raise Failure(f"cannot use the database ({cause}): check it, and DATABASE_URL") from None
    except ImproperlyConfigured as error:
        raise Failure(str(error)) from None
    except ValidationError as error:
        raise Failure(" ".join(error.messages)) from None
