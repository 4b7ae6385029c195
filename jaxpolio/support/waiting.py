"""A sign of life from a computation whose length is not known."""

import contextlib
import sys
import threading
from collections.abc import Iterator

FIRST_NOTICE = 3.0  # seconds; each later notice comes after twice the time

_waits: list[object] = []  # those that are open; only the innermost speaks


@contextlib.contextmanager
def hushed() -> Iterator[object]:
    """Silences the waits around it, for work that shows its own progress."""
    _waits.append(wait := object())
    try:
        yield wait
    finally:
        _waits.remove(wait)


@contextlib.contextmanager
def waiting(work: str, advice: str = "") -> Iterator[None]:
    """Says on standard error that `work` goes on. The `advice` comes once, when the wait has grown long."""
    ended = threading.Event()

    def tell(wait: object) -> None:
        waited, notices = 0.0, 0
        while not ended.wait(pause := max(waited, FIRST_NOTICE)):
            waited, notices = waited + pause, notices + 1
            if _waits[-1:] == [wait]:
                line = f"Still {work} after {waited:.0f} s. {advice if notices == 3 else ''}"
                print(line.rstrip(), file=sys.stderr)

    with hushed() as wait:
        threading.Thread(target=tell, args=(wait,), daemon=True).start()
        try:
            yield
        finally:
            ended.set()
