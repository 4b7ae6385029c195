"""XLA's compiled code, kept between commands. The native kernel compiles too fast to gain from that.

JAX's own key covers the program, its options and jaxlib's release. This adds the processor, and a seal on each
entry: JAX writes them in place, never replaces a broken one, and might run one that is damaged.
"""

import contextlib
import hashlib
import importlib
import os
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxpolio.support.files import user_path

MOST_BYTES = 2**25  # all of which are read when a command starts
LEAST_SECONDS = 0.2  # of compiling
ENTRIES = "*-cache"
# jaxlib 0.10 warns of SIGILL on loading code that this very processor compiled (jax-ml/jax 38445).
OLDEST_JAXLIB = (0, 12, 1)


def _processor() -> str:
    """A text that identifies the processor: its features or, where they cannot be read, the machine's name."""
    try:
        features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M)
    except (OSError, ValueError):
        features = []
    return repr([platform.system(), platform.machine(), sorted(set(features)) or platform.node()])


def _folder() -> Path | None:
    """The cache's folder. It is None if the user wants none or has JAX's own, or if it is unsafe or read-only."""
    usual = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = os.environ.get("JAXPOLIO_CACHE", f"{usual}/jaxpolio")
    if not root or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    folder = user_path(root).absolute() / f"xla-{hashlib.sha256(_processor().encode()).hexdigest()[:16]}"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError:
        return None
    is_private = os.name == "nt" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)
    return folder if is_private and os.access(folder, os.W_OK) else None


def _seal_of(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.seal")


def _checksum(entry: Path) -> bytes:
    content = entry.read_bytes()
    return b"%d %d" % (len(content), zlib.crc32(content))


def _is_whole(entry: Path) -> bool:
    """Whether JAX finished writing it. It compresses with Zstandard where that is installed, and else with zlib."""
    content = entry.read_bytes()
    for library in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # each library has errors of its own
            return bool(importlib.import_module(library).decompress(content))
    return False


def _loads_quietly() -> bool:
    import jaxlib.version  # which loads nothing else

    return tuple(map(int, re.findall(r"\d+", jaxlib.version.__version__)[:3])) >= OLDEST_JAXLIB


def _is_sealed(entry: Path) -> bool:
    try:
        return _seal_of(entry).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _remove_bad_entries(folder: Path) -> bool:
    """Removes the entries that are damaged, unfinished or too many, and says whether it could."""
    room = MOST_BYTES
    try:
        for entry in sorted(folder.glob(ENTRIES), key=lambda entry: -entry.stat().st_mtime):
            size = entry.stat().st_size
            if size <= room and _is_sealed(entry):
                room -= size
            else:
                entry.unlink(missing_ok=True)
                _seal_of(entry).unlink(missing_ok=True)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep XLA's compiled code between commands. Enter it only in a process of our own, before JAX is imported."""
    folder = _folder() if _loads_quietly() else None
    if folder is None or not _remove_bad_entries(folder):
        yield
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(LEAST_SECONDS))
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    yield
    with contextlib.suppress(OSError):
        for entry in folder.glob(ENTRIES):
            if not _seal_of(entry).exists() and _is_whole(entry):
                _seal_of(entry).write_bytes(_checksum(entry))
