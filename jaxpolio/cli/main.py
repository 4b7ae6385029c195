"""The entry point. Exit 0 is success, 2 bad input, and 1 a computation that failed."""

import contextlib
import errno
import os
import sys
from collections.abc import Sequence

import click

import jaxpolio
from jaxpolio.cli.code_cache import kept_code
from jaxpolio.cli.command import click_command
from jaxpolio.cli.commands import COMMANDS
from jaxpolio.cli.interrupts import EXIT_CODE, INTERRUPTED, exit_soon_after_interrupt
from jaxpolio.support.errors import ComputationError, InputError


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
    exit_soon_after_interrupt()
    with kept_code():
        code = run(sys.argv[1:])
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    # Every file is closed by now. Python's own exit would wait for running blocks, and take long to unload JAX.
    os._exit(code)
