"""Plain aligned columns. Importing a table library would double the time of `venus status`."""

from collections.abc import Sequence

import click

from cluster.commands import printable


def echo_table(headings: Sequence[str], rows: Sequence[Sequence[str | bytes]]) -> None:
    lines = [list(headings), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        text = "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        click.secho(text.rstrip(), bold=number == 0)
