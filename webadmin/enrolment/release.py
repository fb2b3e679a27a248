"""This very release as a wheel, packed from the files that are running.

It needs no build tool and no network, and works alike from a checkout and from an installed copy.
"""

import base64
import hashlib
import io
import shlex
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path

from django.conf import settings
from django.urls import reverse

from webadmin.enrolment import installer

_PACKAGES = ("rpc2", "cluster", "venus_agent", "webadmin")
_PROGRAM = ("**/*.py", "**/*.html", "**/*.css", "**/*.js", "**/*.svg")
_FIXTURES = ("roles.json", "schedules*.json")
"""Anyone may fetch the wheel, so it takes nothing else that lies in a checkout, such as a dump."""
_WHEEL = "Wheel-Version: 1.0\nGenerator: codetta\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


@dataclass(frozen=True)
class Wheel:
    version: str
    data: bytes

    @property
    def name(self) -> str:
        return f"codetta-{self.version}-py3-none-any.whl"

    @property
    def build(self) -> str:
        """Tells apart two checkouts of one version."""
        return installer.build_of(self.data)


def installer_source() -> bytes:
    return Path(installer.__file__).read_bytes()


def command(role: str, *token: str) -> str:
    """What to paste on a laptop or a server. Without a token it upgrades."""
    fetch = ["curl", "-fsSL", settings.ADMIN_URL + reverse("enrolment:installer")]
    return f"{shlex.join(fetch)} | {shlex.join(['python3', '-', role, settings.ADMIN_URL, *token])}"


@cache
def wheel() -> Wheel:
    """The same files give the same bytes, in every process."""
    installed = distribution("codetta")
    info = f"codetta-{installed.version}.dist-info"
    members = dict(_files("webadmin/fixtures", Path(settings.FIXTURE_DIRS[0]), _FIXTURES))
    for package in _PACKAGES:
        members |= _files(package, Path(str(files(package))), _PROGRAM)
    for name in ("METADATA", "entry_points.txt"):
        members[f"{info}/{name}"] = (installed.read_text(name) or "").encode()
    members[f"{info}/WHEEL"] = _WHEEL.encode()
    record = [f"{name},sha256={_hash(data)},{len(data)}\n" for name, data in members.items()]
    members[f"{info}/RECORD"] = "".join([*sorted(record), f"{info}/RECORD,,\n"]).encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in sorted(members.items()):
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return Wheel(installed.version, packed.getvalue())


def _files(prefix: str, folder: Path, patterns: tuple[str, ...]) -> Iterator[tuple[str, bytes]]:
    for pattern in patterns:
        for path in filter(Path.is_file, folder.glob(pattern)):
            yield f"{prefix}/{path.relative_to(folder)}", path.read_bytes()


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
