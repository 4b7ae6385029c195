"""A sign of life from a computation whose length is not known."""

import contextlib
import sys
import threading
from collections.abc import Iterator

FIRST_NOTICE = 3.0  # seconds; each later notice comes after twice the time


@contextlib.contextmanager
def waiting(work: str, advice: str = "") -> Iterator[None]:
    """Says on standard error that `work` goes on. The `advice` comes once, when the wait has grown long."""
    ended = threading.Event()

    def tell() -> None:
        waited, notices = 0.0, 0
        while not ended.wait(pause := max(waited, FIRST_NOTICE)):
            waited, notices = waited + pause, notices + 1
            print(f"Still {work} after {waited:.0f} s. {advice if notices == 3 else ''}".rstrip(), file=sys.stderr)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
