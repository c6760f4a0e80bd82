"""The one place where a text file is decompressed and decoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

from ...engine.memory import TooLargeError, format_bytes, total_memory

COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
_SIGNATURES: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if n[-1] != "/" and not n.startswith("__MACOSX")]
            if len(names) != 1:
                raise ValueError(f"The archive holds {len(names)} files. Extract the one to read.")
            return archive.open(names[0])
    if path.suffix.lower() == ".bz2":
        return bz2.open(path)
    opener = next((o for mark, o in _SIGNATURES.items() if head.startswith(mark)), open)
    return opener(path, "rb")


def _read_bytes(path: Path) -> bytes:
    limit, pieces = total_memory() // 8, list[bytes]()
    size = path.stat().st_size
    with _open(path) as file:
        while size <= limit and (piece := file.read(max(size, 2**26))):
            pieces.append(piece)
            size = max(size, sum(map(len, pieces)))  # Compressed text shows its size only now.
    if size > limit:
        raise TooLargeError(
            f"The text is over {format_bytes(limit)}, an eighth of this machine's memory. "
            "Aggregate it first, or convert it to .npy or Zarr."
        )
    return b"".join(pieces)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    for start, name in enumerate(("utf-16-be", "utf-16-le")):
        half = raw[start:400:2]
        if half.count(0) > len(half) / 2:
            return name
    return None


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a file's text as UTF-8, with plain line ends and no byte-order mark."""
    raw = _read_bytes(path)
    encoding = _marked_encoding(raw) or encoding
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
        except UnicodeDecodeError as error:
            text = _legacy(raw, error, encoding)
        raw = text.replace("\ufeff", "").encode()
    raw = raw.rstrip(b"\x1a\0")
    if b"\0" in raw:
        raise ValueError("This is not a text file. Give it the ending of its real format.")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _legacy(raw: bytes, error: UnicodeDecodeError, encoding: str | None) -> str:
    line = raw.count(b"\n", 0, error.start) + 1
    mend = "Name the file's encoding with encoding= (--encoding)."
    # Valid accented UTF-8 beside the bad byte means a mixture, which no code page reads.
    mixed = not raw.decode("utf-8", "ignore").isascii()
    try:
        if encoding or mixed:
            raise error
        text = raw.decode("cp1252")
    except UnicodeDecodeError:
        raise ValueError(f"Line {line} is not valid {encoding or 'UTF-8'} text. {mend}") from None
    if "\0" not in text:
        message = f"Line {line} is not UTF-8, so the file was read as Windows-1252."
        warnings.warn(f"{message} Do the labels look wrong? {mend}", stacklevel=6)
    return text


def first_line(path: Path) -> str:
    """Return a file's first line in lower case, to tell formats apart."""
    with _open(path) as file:
        head = file.read(400)
    lines = head.decode(_marked_encoding(head) or "utf-8", "ignore").strip().splitlines()
    return lines[0].strip().lower() if lines else ""
