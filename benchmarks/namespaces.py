"""Private networks, shaped and counted by the kernel. They have no way out. Needs root."""

import ctypes
import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

LAPTOP, LAPTOP_GATEWAY = "192.0.2.2", "192.0.2.1"
SERVER, SERVER_GATEWAY = "198.51.100.2", "198.51.100.1"

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_HEADER_BYTES = 52
"""IPv4 and TCP with timestamps. The few bytes of other options count as payload."""
_QUEUE_BYTES = 4_000_000
_libc = ctypes.CDLL(None, use_errno=True)


class Traffic(NamedTuple):
    """TCP in both directions, retransmissions included."""

    packets: int
    ip_bytes: int
    connections: int

    @property
    def payload_bytes(self) -> int:
        return self.ip_bytes - _HEADER_BYTES * self.packets

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(*(now - then for now, then in zip(self, earlier, strict=True)))


class Namespace:
    """It has no name, so it goes with its last process."""

    def __init__(self) -> None:
        with _returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            self._fd = os.open(_OWN, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self._fd}"
        self.run("ip link set lo up mtu 1500 gso_max_segs 1")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._fd)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """For the sockets, threads and processes that this thread makes."""
        with _returning():
            _check(_libc.setns(self._fd, _CLONE_NEWNET))
            yield

    def run(self, command: str, input: str = "") -> str:
        with self.entered():
            done = subprocess.run(command.split(), input=input, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"`{command}` failed: {done.stderr.strip()}")
        return done.stdout

    def start_counting(self) -> None:
        """What leaves, and what comes from outside, so that loopback is counted once."""
        rules = """table ip tally {
            counter everything {}
            counter dials {}
            chain leaving {
                type filter hook output priority 0
                ip protocol tcp counter name everything
                tcp flags == syn counter name dials
            }
            chain arriving {
                type filter hook input priority 0
                iif != lo ip protocol tcp counter name everything
            }
        }
        """
        self.run("nft -f -", rules)

    def traffic(self) -> Traffic:
        items = json.loads(self.run("nft -j list counters"))["nftables"]
        counters = {item["counter"]["name"]: item["counter"] for item in items if "counter" in item}
        everything = counters["everything"]
        return Traffic(everything["packets"], everything["bytes"], counters["dials"]["packets"])


class Route:
    """A laptop and a server, with a router between them that is the bottleneck.

    With `offload` the kernel passes many segments as one packet. That saves much CPU, and spoils
    the counting of headers and the dropping of single packets.
    """

    def __init__(self, offload: bool = False) -> None:
        segments = 44 if offload else 1
        self.laptop, self.router, self.server = Namespace(), Namespace(), Namespace()
        for device, end, address, gateway in (
            ("laptop", self.laptop, LAPTOP, LAPTOP_GATEWAY),
            ("server", self.server, SERVER, SERVER_GATEWAY),
        ):
            self.router.run(f"ip link add name {device} type veth peer name wire netns {end.path}")
            for side, name, own in (self.router, device, gateway), (end, "wire", address):
                side.run(f"ip address add {own}/24 dev {name}")
                side.run(f"ip link set dev {name} addrgenmode none gso_max_segs {segments}")
                side.run(f"ip link set dev {name} up")
            end.run(f"ip route add default via {gateway}")
        self.router.run("tee /proc/sys/net/ipv4/ip_forward", "1")
        self.laptop.start_counting()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for namespace in self.laptop, self.router, self.server:
            namespace.__exit__()

    def shape(self, rate_bps: float | None) -> None:
        """A token bucket with a deep queue, each way. The rate includes all headers."""
        for device in "laptop", "server":
            discipline = f"pfifo limit {_QUEUE_BYTES // 1500}"
            if rate_bps:
                burst_bytes = max(1600, int(rate_bps / 8 * 0.01))
                discipline = f"tbf rate {rate_bps:.0f}bit burst {burst_bytes} limit {_QUEUE_BYTES}"
            self.router.run(f"tc qdisc replace dev {device} root {discipline}")

    def lose(self, percent: int) -> None:
        """Drops this share of packets at random, each way."""
        chosen = "" if percent == 100 else f"numgen random mod 100 < {percent}"
        rules = f"""flush ruleset
        table ip loss {{
            chain through {{
                type filter hook forward priority 0
                {chosen} drop
            }}
        }}
        """
        self.router.run("nft -f -", rules)


@contextmanager
def _returning() -> Iterator[None]:
    with open(_OWN) as home:
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), _CLONE_NEWNET))


def _check(result: int) -> None:
    if result:
        cause = os.strerror(ctypes.get_errno())
        raise SystemExit(f"cannot use a network namespace ({cause}): run this benchmark as root")
