"""The entry point. Exit 0 is success, 2 bad input, 1 a computation that failed, and 130 Ctrl-C."""

import contextlib
import errno
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence

import click

import jaxpolio
from jaxpolio.cli.code_cache import compilation_cache
from jaxpolio.cli.commands import COMMANDS, click_command
from jaxpolio.support.errors import ComputationError, InputError

INTERRUPTED, EXIT_CODE = "Interrupted. An ensemble with --out carries on if you run the same command.", 130
GRACE_SECONDS = 1.0


@click.group(
    commands=[click_command(each) for each in COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="\b\nExample:\n  jaxpolio ensemble sir --vary all=20% --members 1000000 --plot fan.png",
)
@click.version_option(jaxpolio.__version__, prog_name="jaxpolio")
def group() -> None:
    """Polio transmission models. MODEL is a built-in name, a Python file or a TOML study."""


def run(arguments: Sequence[str]) -> int:
    """Carry out a command, and return its exit code."""
    try:
        return int(group.main(list(arguments) or ["--help"], "jaxpolio", standalone_mode=False) or 0)
    except click.ClickException as error:
        code, message = 2, f"{error.format_message()} See --help."
    except (click.Abort, KeyboardInterrupt):
        code, message = EXIT_CODE, INTERRUPTED
    except InputError as error:
        code, message = 2, str(error)
    except ComputationError as error:
        code, message = 1, str(error)
    except OSError as error:
        code, message = 1, _system_error_text(error)
    except MemoryError:
        code, message = 1, "Out of memory. Use fewer threads, or save fewer times with a larger --every."
    except Exception as error:
        if os.environ.get("JAXPOLIO_TRACEBACK"):
            raise
        code, message = 1, f"{type(error).__name__}: {error}\nSet JAXPOLIO_TRACEBACK=1 to see where this arose."
    print(f"Error: {message}", file=sys.stderr)
    return code


def _system_error_text(error: OSError) -> str:
    if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error}. Mend that, and run the same command again."
    remedy = "Raise the limit on a file's size" if error.errno == errno.EFBIG else "Free some space"
    return (
        f"Cannot write {error.filename or 'the output'}: {error.strerror}. {remedy} and run the same command again, "
        "or give a path on another disk."
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A file or a pipe gets UTF-8 in any locale. A terminal, or a user who names an encoding, knows better.
        encoding = None if stream.isatty() or os.environ.get("PYTHONIOENCODING") else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    _exit_soon_after_interrupt()
    with compilation_cache():
        code = run(sys.argv[1:])
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    # Every file is closed by now. Python's own exit would wait for running blocks, and take long to unload JAX.
    os._exit(code)


def _exit_soon_after_interrupt() -> None:
    """Make Ctrl-C end the process promptly, even within compiled code. Call it from our own process's main thread.

    Python raises KeyboardInterrupt only between calls of compiled code, and drops one that is raised in a finaliser. So
    a thread hears of the signal too. It ends the process, unless the command has ended in its usual way by then.
    """
    reader, writer = socket.socketpair()  # Windows takes no pipe here
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(GRACE_SECONDS)
            try:
                show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""  # a progress bar hides it
                os.write(2, f"{show_cursor}Error: {INTERRUPTED}\n".encode())
            finally:
                os._exit(EXIT_CODE)

    threading.Thread(target=watch, daemon=True).start()
