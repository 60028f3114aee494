"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import io
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kpde.errors import InputError

StrPath = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def checked_file(path: StrPath, limit: int) -> Path:
    """The path of an existing file of 1 to `limit` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path has the type {type(path).__name__}. Give the path of a file.")
    file = Path(path).expanduser()
    if not file.is_file():
        found = "is a folder" if file.is_dir() else "does not exist"
        raise InputError(f"{file} {found}. Give the path of a file.")
    size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file} is empty. Save it again.")
    if size > limit:
        raise InputError(f"{file} has {size:,} bytes, and the limit is {limit:,}. Use a smaller file.")
    return file


def read_text(path: StrPath, limit: int) -> str:
    """A file's text with plain line ends: Unicode in any form, or else Windows' Western code page."""
    file = checked_file(path, limit)
    try:
        return decoded(file.read_bytes(), str(file))
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Check its permissions.") from None


def decoded(raw: bytes, name: str = "this") -> str:
    """The same for a file's bytes."""
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only if the block succeeds."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def escape_unprintable() -> None:
    """Print a character that the output's encoding lacks, such as θ under cp1252, as an escape."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
