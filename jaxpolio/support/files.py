"""Reading text in whatever encoding it has, and writing files atomically."""

import codecs
import contextlib
import contextvars
import dataclasses
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from jaxpolio.support.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 200_000_000
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def user_path(text: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded to the home folder. Path.expanduser would fail on a name such as ~draft."""
    return Path(os.path.expanduser(text))  # noqa: PTH111


def model_file(source: str) -> tuple[Path, str] | None:
    """The Python file and the variable that `source` names, as in file.py:name, if it names one."""
    match = re.fullmatch(r"(.+\.py)(?::(\w+))?", source)
    return (user_path(match[1]), match[2] or "model") if match else None


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    """Read a file, or raise InputError if it cannot be read or has more than `most` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(most + 1) if not path.is_file() or path.stat().st_size <= most else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content is None or len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most / 1e6:g} MB. Give a smaller file.")
    return content


def decode(path: Path, content: bytes, encoding: str | None = None) -> str:
    """Decode a file's content, with plain line ends.

    Without an `encoding` or a byte-order mark, it is taken as UTF-8, or else as Windows' Western code page.
    """
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not marked and (start := content[:200].rstrip(b"\0")).count(0) > len(start) / 5:
        marked = "utf-16-be" if content[0:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    for name in [encoding or marked] if encoding or marked else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name or "")
        except UnicodeError:
            continue
        except LookupError as error:
            raise InputError(f"Unknown encoding {name!r}. Give one such as utf-8 or cp1251.") from error
        return text.replace("\ufeff", "").replace("\0", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not {encoding or marked} text. Save it as UTF-8, or name its encoding.")


def check_writable(path: Path, overwrite: bool, folder: bool = False) -> None:
    """Refuse a path that cannot or may not be written, before any work is done."""
    if path.exists() and not overwrite and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path} already exists. Give another path, or add --overwrite.")
    if path.is_dir() and not folder:
        raise InputError(f"{path} is a folder. Give the path of a file.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}, because {parent} is no writable folder. Give another path.")


@dataclasses.dataclass
class _Pending:
    """Files that are written, but not yet in their places."""

    drafts: list[tuple[Path, Path]] = dataclasses.field(default_factory=list)  # each with the path that it is for
    folders: list[Path] = dataclasses.field(default_factory=list)  # made for them, each after its parent


_pending: contextvars.ContextVar[_Pending] = contextvars.ContextVar("pending")


@contextlib.contextmanager
def atomic_writes() -> Iterator[None]:
    """The files of `write_atomically` take their places when this block ends. If it fails, none does.

    Within another such block, they wait for the end of that one.
    """
    if _pending.get(None):
        yield
        return
    token = _pending.set(pending := _Pending())
    try:
        yield
        for draft, path in pending.drafts:
            with _errors_naming(path):
                draft.replace(path)
    except BaseException:
        for remove in [draft.unlink for draft, _ in pending.drafts] + [each.rmdir for each in pending.folders[::-1]]:
            with contextlib.suppress(OSError):
                remove()
        raise
    finally:
        _pending.reset(token)


def write_atomically(path: Path, content: str | bytes | memoryview) -> None:
    """After any crash, the path holds all of the old content or all of the new."""
    with atomic_writes(), _errors_naming(path):
        pending, draft = _pending.get(), path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")
        pending.folders += [folder for folder in reversed(path.parents) if not folder.exists()]
        pending.drafts.append((draft, path))
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())


@contextlib.contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Make an OSError name the user's path, and not that of a draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
