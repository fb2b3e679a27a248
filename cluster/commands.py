"""What the commands of venus, vice and codetta share. Every command imports this: keep it light."""

import json
import re
from decimal import Decimal
from typing import IO, Any

import click

_SIZE = re.compile(r"(\d{1,19}(?:\.\d{1,9})?) ?(?:([kmgt])i?)?b?", re.IGNORECASE | re.ASCII)
_SPANS_S = (("day", 86400), ("h", 3600), ("min", 60))
_SHORT_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


class Failure(click.ClickException):
    """Ends the command with status 1 and one line, which should give the cause and next step."""

    def show(self, file: IO[Any] | None = None) -> None:
        click.echo(f"error: {printable(self.message)}", file=file, err=True)


def printable(text: str | bytes) -> str:
    """Escapes whatever a terminal or a page would not show as itself, invalid UTF-8 included."""
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    return text if text.isprintable() else "".join(map(_escaped, text))


def echo_json(value: object) -> None:
    """Prints records and plain values as ASCII.

    Bytes are taken for names. An invalid byte becomes a lone surrogate, as in `os.fsdecode`, so
    that a script can get the very name back.
    """
    import msgspec

    plain = msgspec.to_builtins(value, builtin_types=(bytes,), enc_hook=str)
    click.echo(json.dumps(plain, indent=2, default=lambda b: b.decode(errors="surrogateescape")))


def parse_size(text: str) -> int:
    """Bytes, from "4096", "500M" or "1.5G". K is 1024, as in `du`. Raises ValueError."""
    if not (match := _SIZE.fullmatch(text.strip())):
        raise ValueError(f"{text!r} is not a size: give a number and a unit, such as 500M or 10G")
    size_bytes = int(Decimal(match[1]) * 1024 ** " kmgt".index((match[2] or " ").lower()))
    if size_bytes >= 1 << 63:
        raise ValueError(f"{text!r} is too large a size")
    return size_bytes


def humane_size(size_bytes: float) -> str:
    return _scaled(size_bytes, 1024, ("B", "KB", "MB", "GB", "TB", "PB"))


def humane_rate(rate_bps: float) -> str:
    return _scaled(rate_bps, 1000, ("b/s", "kb/s", "Mb/s", "Gb/s"))


def humane_duration(duration_s: float) -> str:
    for unit, span_s in _SPANS_S:
        if count := int(max(duration_s, 0) // span_s):
            return plural(count, unit) if unit == "day" else f"{count} {unit}"
    return f"{max(int(duration_s), 0)} s"


def humane_age(age_s: float) -> str:
    return "just now" if age_s < 5 else f"{humane_duration(age_s)} ago"


def plural(count: int, noun: str, nouns: str = "") -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def _scaled(amount: float, base: int, units: tuple[str, ...]) -> str:
    step = 0
    while abs(amount) >= 999.5 and step < len(units) - 1:
        amount /= base
        step += 1
    digits = 1 if step and abs(amount) < 99.95 else 0
    return f"{amount:.{digits}f}".removesuffix(".0") + f" {units[step]}"


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return _SHORT_ESCAPES.get(character) or character.encode("unicode_escape").decode()
