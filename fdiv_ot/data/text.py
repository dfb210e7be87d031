"""Decode text files, however they were saved."""

import codecs
from itertools import islice
from pathlib import Path

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DOS_END_OF_FILE = "\x1a"
_SNIFFED_BYTES = 1024


def encoding_of(raw: bytes) -> str:
    """Guess the encoding from the byte-order mark, or else from the share of zero bytes."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:_SNIFFED_BYTES]
    if start.count(0) > len(start) / 3:  # In UTF-16, every other byte of ASCII text is zero.
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(raw: bytes) -> str:
    """Return the text, without byte-order marks and with Unix line ends.

    A legacy code page need not be known: digits are the same in all of them, and a byte that cannot be
    decoded becomes a character that no number contains.
    """
    return _tidy(raw.decode(encoding_of(raw), errors="replace"))


def read_head(path: Path, lines: int) -> tuple[str, str]:
    """Return the first lines as `decode` gives them, and an encoding that can read at least those lines."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(_SNIFFED_BYTES))
    with path.open(encoding=encoding, errors="replace") as file:
        text = _tidy("".join(islice(file, lines)))
    is_legacy = encoding == "utf-8" and "\N{REPLACEMENT CHARACTER}" in text
    return text, "latin-1" if is_legacy else encoding


def _tidy(text: str) -> str:
    """Remove byte-order marks, normalise line ends, and refuse binary data."""
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line}: found binary data where text was expected. Export the file as text.")
    return text
