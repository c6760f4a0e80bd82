"""The one place where a text file is decompressed and decoded."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import IO

import charset_normalizer
from xopen import xopen

from ...engine.memory import TooLargeError, format_bytes, total_memory

COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
# Nearly any bytes pass for UTF-16, so without a mark it is a candidate only among many zero bytes.
# A table cannot tell one code page from another, so there is just one, and it brings a warning.
_MARKED = ["utf_16", "utf_32"]
_WIDE = [*_MARKED, "utf_16_le", "utf_16_be"]
_NARROW = [*_MARKED, "ascii", "utf_8", "cp1252"]
_MEND = "Name the file's encoding with encoding= (--encoding)."


def _require_room(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError(
            f"The text is over {format_bytes(limit)}, an eighth of this machine's memory. "
            "Aggregate it first, or convert it to .npy or Zarr."
        )


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [n for n in archive.namelist() if n[-1] != "/" and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise ValueError(f"The archive holds {len(names)} files. Extract the one to read.")
    return archive.open(names[0])


def _read_bytes(path: Path) -> bytes:
    """Return a file's content, decompressed as its first bytes say, whatever its name is."""
    limit = total_memory() // 8
    _require_room(path.stat().st_size, limit)
    stored = io.BytesIO(path.read_bytes())
    if stored.getvalue().startswith(b"PK\x03\x04"):
        file = _only_member(zipfile.ZipFile(stored))
    else:
        file = xopen(stored, "rb", threads=0)
    with file:
        raw = file.read(limit + 1)
    _require_room(len(raw), limit)
    return raw


def _first_invalid_line(raw: bytes, encoding: str) -> int:
    valid = raw.decode(encoding, "replace").partition("\N{REPLACEMENT CHARACTER}")[0]
    return valid.count("\n") + 1


def _encoding_of(raw: bytes, named: str | None) -> str:
    """Return the encoding that a byte-order mark states, or the one named, or the one found."""
    head = raw[:400].rstrip(b"\0")
    if raw.isascii() and b"\0" not in head:  # Every candidate reads this alike, so save the time.
        return named or "ascii"
    matches = charset_normalizer.from_bytes(
        raw,
        cp_isolation=_WIDE if head.count(0) > len(head) / 5 else _NARROW,
        threshold=math.inf,  # A table need not look like prose.
        preemptive_behaviour=False,
    )
    best = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    if best is None or (named and not best.bom):
        return named or "UTF-8"
    if best.encoding != "cp1252":
        return best.encoding
    # No code page reads binary data, or a mixture of valid UTF-8 and other bytes.
    if b"\0" in head or not raw.decode("utf-8", "ignore").isascii():
        return "UTF-8"
    warnings.warn(
        f"Line {_first_invalid_line(raw, 'UTF-8')} is not UTF-8, so the file was read as "
        f"Windows-1252. Do the labels look wrong? {_MEND}",
        stacklevel=7,
    )
    return best.encoding


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a file's text as UTF-8, with plain line ends and no byte-order mark."""
    raw = _read_bytes(path)
    encoding = _encoding_of(raw, encoding)
    try:
        if encoding != "ascii" or not raw.isascii():
            raw = raw.decode(encoding).replace("\ufeff", "").encode()
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeDecodeError:
        line = _first_invalid_line(raw, encoding)
        raise ValueError(f"Line {line} is not valid {encoding} text. {_MEND}") from None
    raw = raw.rstrip(b"\x1a\0")
    if b"\0" in raw:
        raise ValueError("This is not a text file. Give it the ending of its real format.")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw
