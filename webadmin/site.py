"""The control plane's state folder, and the few settings that come before its database."""

import os
import secrets
from pathlib import Path

import msgspec
import platformdirs

from cluster.commands import Failure

STATE_VARIABLE = "CODETTA_STATE"
DEFAULT_URL = "http://127.0.0.1:8000"

_FILE_NAME = "site.json"
_VERSION = 1


class Site(msgspec.Struct, frozen=True):
    url: str = DEFAULT_URL
    """Where browsers and members reach the admin."""
    secret_key: str = msgspec.field(default_factory=lambda: secrets.token_urlsafe(48))
    """Signs sessions and seals the secrets in the database. Every web and worker host needs it."""
    version: int = _VERSION


def state_folder() -> Path:
    chosen = os.environ.get(STATE_VARIABLE)
    return Path(chosen).absolute() if chosen else platformdirs.user_data_path("codetta") / "admin"


def load_site(folder: Path) -> Site | None:
    path = folder / _FILE_NAME
    try:
        site = msgspec.json.decode(path.read_bytes(), type=Site)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise Failure(f"cannot read {path}: {error.strerror}") from None
    except msgspec.DecodeError as error:
        raise Failure(f"{path} is damaged ({error}): restore it from a backup") from None
    if site.version > _VERSION:
        raise Failure(f"{path} was written by a newer release: upgrade Codetta here")
    return site


def prepare_site(folder: Path, url: str | None, recovered: Site | None = None) -> Site:
    """Makes the site if there is none, and moves it to `url` if one is given."""
    from cluster.enrolment.private_files import write_private

    site = load_site(folder) or recovered or Site()
    site = msgspec.structs.replace(site, url=(url or site.url).rstrip("/"))
    try:
        write_private(folder / _FILE_NAME, msgspec.json.encode(site))
    except OSError as error:
        raise Failure(f"cannot write in {folder}: {error.strerror}") from None
    return site
