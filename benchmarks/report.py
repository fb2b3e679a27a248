"""What a benchmark gives, and how it is printed."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path


@dataclass
class Row:
    section: str
    name: str
    unit: str
    ours: float
    peers: dict[str, float]
    target: str
    met: bool


def markdown(rows: list[Row]) -> str:
    lines = []
    for section, grouped in groupby(rows, key=lambda row: row.section):
        members = list(grouped)
        peers = list(dict.fromkeys(peer for row in members for peer in row.peers))
        headings = ["Work", "Codetta", *peers, "Target", "Met"]
        lines += [f"## {section}", "", _line(headings), _line(["---"] * len(headings))]
        for row in members:
            figures = [_figure(row.peers[peer]) if peer in row.peers else "" for peer in peers]
            verdict = "yes" if row.met else "**no**"
            name = f"{row.name} ({row.unit})"
            lines.append(_line([name, _figure(row.ours), *figures, row.target, verdict]))
        lines.append("")
    return "\n".join(lines)


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main(run: Callable[[], list[Row]]) -> None:
    parser = argparse.ArgumentParser(description=sys.modules[run.__module__].__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows there")
    output = parser.parse_args().json
    rows = run()
    print(markdown(rows))
    if output:
        output.write_text(json.dumps([asdict(row) for row in rows], indent=1))


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
