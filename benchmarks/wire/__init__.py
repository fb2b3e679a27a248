"""Bytes on the wire for five changes, beside rsync, Unison and Syncthing. Needs root.

nftables counts TCP in both directions, in a network namespace of each tool's own. The targets are
for TCP's payload, which includes TLS or SSH; a second table adds the TCP and IP headers.
"""

import os
import random
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path

from benchmarks.namespaces import Traffic
from benchmarks.report import Row, progress
from benchmarks.tree import TOP, make_tar
from benchmarks.wire.syncthing import syncthing
from benchmarks.wire.tools import Tool, codetta, rsync, unison

TARGETS = {
    "send the tree": 4_500_000,
    "reconnect, nothing changed": 2_600,
    "one line added to a 100 KB file": 1_000,
    "100 bytes inserted in 64 MiB of random data": 16_000,
    "a large directory renamed": 1_000,
}
TOOLS = {"Codetta": codetta, "rsync -az": rsync, "Unison": unison, "Syncthing": syncthing}

_TREE_LINK_BPS = 2e6
_REST_S = 20
"""A new connection holds its telemetry back, which must not fall to the next change."""
_TEXT = "db/models/query.py"
_LARGE_BYTES = 64 * 1024 * 1024


def run() -> list[Row]:
    chosen = os.environ.get("TOOLS", ",".join(TOOLS)).split(",")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(TOOLS)) as pool:
        archive = make_tar(Path(scratch))
        runs = {name: pool.submit(_measure, name, TOOLS[name], archive) for name in chosen}
        counts = {name: each.result() for name, each in runs.items()}
    ours = counts.pop("Codetta")
    rows = []
    for change, limit in TARGETS.items():
        own = ours[change].payload_bytes
        peers = {name: float(each[change].payload_bytes) for name, each in counts.items()}
        rows.append(Row("On the wire", change, "bytes", own, peers, f"{limit:,}", own <= limit))
    for change in TARGETS:
        own = ours[change].ip_bytes
        peers = {name: float(each[change].ip_bytes) for name, each in counts.items()}
        is_least = all(own < theirs for theirs in peers.values())
        section = "On the wire, with TCP and IP headers"
        rows.append(Row(section, change, "bytes", own, peers, "fewest", is_least))
    return rows


def _measure(
    name: str, start: Callable[[], AbstractContextManager[Tool]], archive: Path
) -> dict[str, Traffic]:
    send, reconnect, add_line, insert, rename = TARGETS
    counts = {}
    noise = random.Random(0).randbytes(_LARGE_BYTES)
    with start() as tool:

        def count(change: str, *steps: Callable[[], object]) -> None:
            before = tool.traffic()
            for step in steps:
                step()
            counts[change] = tool.traffic() - before
            progress(f"wire: {name}, {change}: {counts[change].payload_bytes:,}")

        tree, large = tool.folder / TOP, tool.folder / "large"
        unpack = ["tar", "-C", tool.folder, "--no-same-owner", "-xf", archive]
        tool.set_link(_TREE_LINK_BPS)
        count(send, lambda: subprocess.run(unpack, check=True), tool.sync)
        tool.set_link(None)
        tool.disconnect()
        count(reconnect, tool.reconnect)
        time.sleep(_REST_S)
        count(add_line, lambda: _append(tree / _TEXT, b"# One more line.\n"), tool.sync)
        large.write_bytes(noise)
        tool.sync()
        middle = _LARGE_BYTES // 2
        edited = noise[:middle] + random.Random(1).randbytes(100) + noise[middle:]
        count(insert, lambda: large.write_bytes(edited), tool.sync)
        count(rename, lambda: (tree / "contrib").rename(tree / "renamed"), tool.sync)
        tool.verify()
    return counts


def _append(path: Path, line: bytes) -> None:
    with path.open("ab") as file:
        file.write(line)
