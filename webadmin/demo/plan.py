"""What a demo consists of, and where its parts live. It is kept, so a second run is the same."""

import secrets
from pathlib import Path

import msgspec

from cluster.commands import Failure

ADMIN = "admin"
MAX_SERVERS = 8
MAX_LAPTOPS = 50

_FILE_NAME = "plan.json"
_VERSION = 1
_ADVERTISED_PORT = 24320
_HIDDEN_PORT = 24321


class Plan(msgspec.Struct):
    """Each member has an address of its own in a random part of 127/8.

    That tells the emulator who is dialling, and lets demos run side by side on fixed ports.
    """

    subnet: str
    admin_password: str
    server_count: int = 3
    laptop_count: int = 2
    port: int = 8000
    is_direct: bool = False
    is_shared: bool = False
    version: int = _VERSION

    @property
    def servers(self) -> list[str]:
        return [f"server-{n + 1}" for n in range(self.server_count)]

    @property
    def laptops(self) -> list[str]:
        return [f"laptop-{n + 1}" for n in range(self.laptop_count)]

    @property
    def members(self) -> list[str]:
        return [*self.servers, *self.laptops, ADMIN]

    @property
    def admin_url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def require_member(self, name: str) -> None:
        if name not in self.members:
            raise Failure(f"the demo has no {name!r}: choose from {', '.join(self.members)}")

    def ip(self, name: str) -> str:
        kind, _, number = name.partition("-")
        first = {"server": 0, "laptop": 100, ADMIN: 200}[kind]
        return f"{self.subnet}.{first + int(number or 0)}"

    def address(self, server: str) -> str:
        """The emulator's, unless links are direct. So it is the same either way."""
        return f"{self.ip(server)}:{_ADVERTISED_PORT}"

    def listen(self, server: str) -> str:
        return self.address(server) if self.is_direct else f"{self.ip(server)}:{_HIDDEN_PORT}"


class Handover(msgspec.Struct):
    """What the demo's admin tells the demo when it starts."""

    api_token: str
    enrolment_tokens: dict[str, str]


def user_of(laptop: str) -> str:
    return laptop.replace("laptop", "user")


def state_of(folder: Path, name: str) -> Path:
    return folder / "state" / name


def log_of(folder: Path, name: str) -> Path:
    return folder / "logs" / f"{name}.log"


def mount_of(folder: Path, laptop: str) -> Path:
    return folder / laptop


def new_plan() -> Plan:
    subnet = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
    return Plan(subnet, admin_password=secrets.token_hex(8))


def load_plan(folder: Path) -> Plan | None:
    path = folder / _FILE_NAME
    try:
        plan = msgspec.json.decode(path.read_bytes(), type=Plan)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.DecodeError) as error:
        raise Failure(f"cannot read {path} ({error}): choose another --dir") from None
    if plan.version > _VERSION:
        raise Failure(f"{path} was written by a newer release: upgrade, or choose another --dir")
    return plan


def save_plan(folder: Path, plan: Plan) -> None:
    from cluster.enrolment.private_files import write_private

    write_private(folder / _FILE_NAME, msgspec.json.encode(plan))
