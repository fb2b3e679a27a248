"""Reading the text files that users write, however their editor saved them."""

import codecs
import re

MAX_TEXT_BYTES = 32 * 1024 * 1024

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32LE"),
    (codecs.BOM_UTF32_BE, "UTF-32BE"),
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF16_LE, "UTF-16LE"),
    (codecs.BOM_UTF16_BE, "UTF-16BE"),
)
_LINE_END = re.compile(r"\r*\n|\r")
_DOS_END_OF_FILE = "\x1a"


class TextError(ValueError):
    """Its message names the line, the cause and the fix, but not the file."""


def decode_lines(data: bytes) -> list[str]:
    """Every line without its ending, blank ones included, so that they can be numbered.

    A legacy code page is refused: nothing in a file says which one it is.
    """
    if len(data) > MAX_TEXT_BYTES:
        raise TextError(f"it is larger than {MAX_TEXT_BYTES >> 20} MB, too large for a text file")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(_LINE_END.split(data[: error.start].decode(encoding)))
        raise TextError(
            f"line {number}: byte 0x{data[error.start]:02x} is not valid {encoding};"
            " save the file as UTF-8"
        ) from None
    # Files that were joined with `cat` have a mark in front of each part.
    lines = [line.lstrip("\ufeff") for line in _LINE_END.split(text.rstrip(_DOS_END_OF_FILE))]
    for number, line in enumerate(lines, 1):
        if "\0" in line:
            raise TextError(f"line {number}: a NUL character is not text; save the file as UTF-8")
    return lines if lines[-1] else lines[:-1]


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero halves of its ASCII characters.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if len(data) % 2 == 0 and max(even, odd) > max(len(data) // 8, 4 * min(even, odd)):
        return "UTF-16BE" if even > odd else "UTF-16LE"
    return "UTF-8"
