"""A narrated story on the demo's real mounts. All that the dashboards then show has happened."""

import errno
import random
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

import click
import msgspec

from cluster.commands import Failure, humane_rate, humane_size, plural
from webadmin.demo import orders

_PATIENCE_S = 120
_BEAT_S = 6
"""Long enough for a laptop to note its state, and for the admin to poll."""
_PHRASE = "a cache keeps what matters and a log keeps every change until some server has it"


class _Member(msgspec.Struct):
    name: str
    state: str
    mount: str | None = None


class _Demo(msgspec.Struct):
    admin_url: str
    servers: list[_Member]
    laptops: list[_Member]


class _VolumeStatus(msgspec.Struct):
    state: str
    pending_records: int
    pending_bytes: int


class _ServerStatus(msgspec.Struct):
    reachable: bool
    bandwidth_bps: float | None


class _Status(msgspec.Struct):
    volumes: list[_VolumeStatus]
    servers: list[_ServerStatus]


class _Laptop:
    def __init__(self, member: _Member, folder_name: str) -> None:
        self.name = member.name
        self.folder = Path(member.mount or "", folder_name)
        self._state = member.state

    def venus(self, *arguments: object, check: bool = True) -> str:
        command = [sys.executable, "-m", "venus_agent", "--state", self._state]
        done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True)
        if check and done.returncode:
            cause = done.stderr.strip().removeprefix("error: ")
            raise Failure(f"the tour stopped at `venus {arguments[0]}` on {self.name}: {cause}")
        return done.stdout

    def sync(self) -> None:
        self.venus("sync", "--timeout", _PATIENCE_S)

    def status(self) -> _Status:
        return msgspec.json.decode(self.venus("status", "--json"), type=_Status)

    def link(self) -> str:
        status = self.status()
        rates = [s.bandwidth_bps for s in status.servers if s.reachable and s.bandwidth_bps]
        measured = f", and measures {humane_rate(rates[0])}" if rates else ""
        return f"{self.name} is {status.volumes[0].state}{measured}."

    def backlog(self) -> str:
        volume = self.status().volumes[0]
        changes = plural(volume.pending_records, "change")
        return f"{self.name} holds {changes} ({humane_size(volume.pending_bytes)})."

    def write(self, name: str, data: bytes) -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(data)

    def read(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def read_all(self, name: str) -> int:
        return sum(len(path.read_bytes()) for path in sorted((self.folder / name).iterdir()))


class Tour:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._order(orders.Heal())
        self._demo = demo = msgspec.json.decode((folder / "demo.json").read_bytes(), type=_Demo)
        mounts = [Path(laptop.mount) for laptop in demo.laptops if laptop.mount]
        if len(mounts) < 2 or not all(mount.is_mount() for mount in mounts[:2]):
            raise Failure("the tour needs laptop-1 and laptop-2, mounted: start them first")
        name = next(n for k in count(1) if not (mounts[0] / (n := f"tour-{k}")).exists())
        self._away, self._office = (_Laptop(member, name) for member in demo.laptops[:2])
        self._rule = f"{name}/notes.md"
        self._rng = random.Random()

    def play(self) -> None:
        away, url = self._away, f"{self._demo.admin_url}/dashboards/"
        acts: list[tuple[str, Callable[[], None]]] = [
            ("In the office", self._in_the_office),
            ("A hotel's 2 Mb/s", self._in_a_hotel),
            ("On the train, with no link", self._on_the_train),
            ("Back, on a 64 kb/s modem", self._on_a_modem),
            ("Two people changed the same files", self._conflicts),
        ]
        if len(self._demo.servers) > 1:
            acts.append(("The servers are split", self._partition))
        click.echo(f"Watch at {url}. The story happens in {away.folder}.")
        try:
            for number, (title, act) in enumerate(acts, 1):
                click.secho(f"\n{number}. {title}", bold=True)
                act()
        finally:
            self._order(orders.Heal())
            away.venus("resolvers", "delete", self._rule, check=False)
        for laptop in away, self._office:
            laptop.sync()
            laptop.venus("report")
        click.echo(f"\nNothing was lost. In a few seconds it is all on {url}")

    def _in_the_office(self) -> None:
        away, office = self._away, self._office
        for number in range(1, 31):
            office.write(f"paper/section-{number}.txt", self._prose(20_000))
        office.write("notes.md", b"Agenda\n\nfirst\n\nsecond\n\nthird\n")
        office.write("budget.txt", b"Travel: 100\n")
        for number in range(1, 7):
            office.write(f"archive/scan-{number}.bin", self._rng.randbytes(200_000))
        office.write("archive/receipt.bin", self._rng.randbytes(30_000))
        office.sync()
        away.sync()
        _say(f"{office.name} saves a paper. {away.name} hoards it, to have it on the road.")
        away.venus("hoard", "add", away.folder / "paper", "600:d+")
        away.venus("hoard", "walk")
        office.venus("hoard", "add", office.folder / "archive", "100:d+")
        away.venus("resolvers", "add", self._rule, "merge")
        for name in "notes.md", "budget.txt", "archive/scan-1.bin":
            away.read(name)
        _say(f"It reads {humane_size(away.read_all('paper'))} from its cache.")
        time.sleep(_BEAT_S)

    def _in_a_hotel(self) -> None:
        away = self._away
        self._order(orders.SetLink(away.name, "2M", 15))
        away.read("archive/scan-2.bin")
        for number in range(1, 5):
            away.write(f"photos/{number}.jpg", self._rng.randbytes(80_000 * number))
            away.sync()
        _say(f"It uploads photos. {away.link()}")
        away.venus("disconnect")
        away.venus("reconnect")
        _say("The link drops for a moment. One call finds the whole cache still current.")
        time.sleep(_BEAT_S)

    def _on_the_train(self) -> None:
        away, office = self._away, self._office
        self._order(orders.SetLink(away.name, "down", 0))
        for draft in range(1, 5):
            away.write("paper/conclusion.txt", self._prose(60_000 * draft))
            section = f"paper/section-{draft}.txt"
            away.write(section, away.read(section) + b"One more thought.\n")
            away.read_all("paper")
            time.sleep(_BEAT_S / 2)
        away.write("notes.md", away.read("notes.md").replace(b"first", b"first, from the train"))
        away.write("budget.txt", b"Travel: 250\n")
        away.write("title.txt", b"Working offline\n")
        _say(f"Work goes on at local speed. {away.backlog()}")
        try:
            away.read("archive/scan-6.bin")
        except OSError as error:
            if error.errno != errno.ETIMEDOUT:
                raise
            _say("A file that was never hoarded fails at once. Nothing hangs.")
        office.write("notes.md", office.read("notes.md").replace(b"third", b"third, in the office"))
        office.write("budget.txt", b"Travel: 80\n")
        office.write("title.txt", b"A file system for the road\n")
        office.sync()
        _say(f"Meanwhile {office.name} changes the notes, the budget and the title.")
        time.sleep(_BEAT_S)

    def _on_a_modem(self) -> None:
        away = self._away
        self._order(orders.SetLink(away.name, "64k", 60))
        away.sync()
        away.read("archive/receipt.bin")
        _say("Only the last of four drafts travels, compressed, and edits go as deltas.")
        for number in range(1, 4):
            away.write(f"photos/thumbnail-{number}.jpg", self._rng.randbytes(12_000 * number))
            away.sync()
        _say(away.link())
        time.sleep(_BEAT_S)

    def _conflicts(self) -> None:
        away = self._away
        if b"in the office" in away.read("notes.md"):
            _say("A rule has merged both edits of notes.md.")
        listed = away.venus("conflicts", "--json")
        _say(f"{plural(len(msgspec.json.decode(listed)), 'conflict')} left, with every version.")
        away.venus("repair", away.folder / "budget.txt", "--keep", "both")
        _say("`venus repair --keep both` settles the budget. The title waits for you in the inbox.")
        self._order(orders.Heal())
        away.write("photos/panorama.jpg", self._rng.randbytes(500_000))
        away.sync()
        away.read("archive/scan-3.bin")
        time.sleep(_BEAT_S)

    def _partition(self) -> None:
        away, office = self._away, self._office
        first, *others = (server.name for server in self._demo.servers)
        self._order(orders.Partition([[first, away.name], [*others, office.name]]))
        _say(f"{away.name} reaches only {first}, and {office.name} only the rest. Both write on.")
        for number in range(1, 13):
            away.write(f"paper/section-{number}.txt", self._prose(5000))
            office.write(f"minutes/{number}.txt", self._prose(2000))
            time.sleep(1.5)
        self._order(orders.Heal())
        for laptop in away, office, away:
            laptop.sync()
        if away.read_all("minutes") != office.read_all("minutes"):
            raise Failure("the laptops differ after the partition: see the demo's logs")
        _say("The network heals. The replicas resolve, and each laptop has the other's work.")
        time.sleep(_BEAT_S)

    def _order(self, order: orders.Order) -> None:
        orders.send(self._folder, order)

    def _prose(self, size_bytes: int) -> bytes:
        lines = (
            " ".join(self._rng.choices(_PHRASE.split(), k=16)) for _ in range(size_bytes // 70)
        )
        return "\n".join(lines).encode() + b"\n"


def _say(text: str) -> None:
    click.echo(f"   {text}")
