"""One writer for each folder, on file systems with locks and on those without, such as some Lustre and NFS mounts."""

import contextlib
import errno
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, unquote

from jaxpolio.storage.result_folders import SUMMARY
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import check_writable

NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
MARKER = re.compile(r"\.writer-(?P<pid>\d{1,9})@(?P<host>.*)@(?P<namespace>\d+)")


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other writers out of it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out is the file {folder}. An ensemble writes a folder: give the path of one.")
    check_writable(folder / SUMMARY, overwrite=True)
    folder.mkdir(parents=True, exist_ok=True)
    with _system_lock(folder) if _has_locks(folder) else _marker_lock(folder):
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the folder's file system has locks.

    This is asked here, since filelock's versions differ without locks: they fail, report a writer, or leave a marker.
    """
    if os.name != "posix":
        return True
    import fcntl

    with (folder / ".lock").open("ab") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_LOCKS
    return True


@contextlib.contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    """Hold the operating system's lock. It is freed when its process dies, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    try:
        held = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout as error:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it to end, or give another folder."
        ) from error
    with held:
        _check_markers(folder)  # another host may mount the same folder without locks
        yield


@contextlib.contextmanager
def _marker_lock(folder: Path) -> Iterator[None]:
    """Lock without the file system's help.

    Each writer leaves an empty file with its own name and then looks for others, so two never both go on.
    """
    ours = folder / f".writer-{os.getpid()}@{_host()}@{_pid_namespace()}"
    try:
        ours.touch(exist_ok=False)
    except FileExistsError as error:
        raise _busy_error(ours, str(os.getpid()), _host()) from error
    try:
        _check_markers(folder, ours)
        yield
    finally:
        ours.unlink(missing_ok=True)


def _check_markers(folder: Path, ours: Path | None = None) -> None:
    """Remove the markers of writers that are surely gone, and refuse to go on beside any other."""
    for marker in folder.iterdir():
        if marker == ours or not (writer := MARKER.fullmatch(marker.name)):
            continue
        visible = os.name == "posix" and (writer["host"], writer["namespace"]) == (_host(), _pid_namespace())
        if not visible or _is_running(int(writer["pid"])):
            raise _busy_error(marker, writer["pid"], writer["host"])
        marker.unlink(missing_ok=True)


def _busy_error(marker: Path, pid: str, host: str) -> InputError:
    return InputError(
        f"Another process ({pid} on {unquote(host)}) is writing to {marker.parent}, or was killed while it did. Its "
        f"file system has no locks that would tell which. If that process has ended, remove {marker} and run the same "
        "command again."
    )


def _host() -> str:
    return quote(socket.gethostname(), safe="")


def _pid_namespace() -> str:
    """Identify this process's PID namespace. Containers may share a host's name, yet not see each other's processes."""
    try:
        return str(Path("/proc/self/ns/pid").stat().st_ino)
    except OSError:
        return "0"


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # sends nothing
    except OSError as error:
        return error.errno != errno.ESRCH
    return True
