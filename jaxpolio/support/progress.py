"""Telling the user about long work: notices while waiting, a progress bar, and the time that a run took."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

FIRST_NOTICE = 3.0  # seconds; each later notice comes after twice the time

_waits: list[object] = []  # those that are open; only the innermost speaks

if TYPE_CHECKING:
    from rich.progress import Progress


@contextlib.contextmanager
def silence_notices() -> Iterator[object]:
    """Silence the enclosing `waiting` blocks, for work that shows its own progress."""
    _waits.append(wait := object())
    try:
        yield wait
    finally:
        _waits.remove(wait)


@contextlib.contextmanager
def waiting(work: str, advice: str = "") -> Iterator[None]:
    """Say on standard error, now and then, that `work` goes on. The `advice` comes once, in the third notice."""
    ended = threading.Event()

    def tell(wait: object) -> None:
        waited, notices = 0.0, 0
        while not ended.wait(pause := max(waited, FIRST_NOTICE)):
            waited, notices = waited + pause, notices + 1
            if _waits[-1:] == [wait]:
                line = f"Still {work} after {waited:.0f} s. {advice if notices == 3 else ''}"
                print(line.rstrip(), file=sys.stderr)

    with silence_notices() as wait:
        threading.Thread(target=tell, args=(wait,), daemon=True).start()
        try:
            yield
        finally:
            ended.set()


@contextlib.contextmanager
def progress(total: int, unit: str = "members") -> Iterator[Callable[[int], None]]:
    """Show progress towards `total`. Yields a function to call with the number done so far.

    A terminal or a notebook gets a bar after a second, and a log gets a line now and then.
    """
    began = shown = time.monotonic()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    bars: list[Progress] = []
    with silence_notices(), contextlib.ExitStack() as stack, contextlib.ExitStack() as first_block:
        first_block.enter_context(waiting(f"running the first {unit}"))

        def advance(done: int) -> None:
            nonlocal shown
            first_block.close()
            now = time.monotonic()
            if live and not bars and now - began > 1 and done < total:
                from rich.console import Console
                from rich.progress import Progress

                bars.append(stack.enter_context(Progress(console=Console(stderr=True), transient=True)))
                bars[0].add_task(f"{total:,} {unit}", total=total, completed=done)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done)
            if not live and done < total and now - shown > max(10, (now - began) / 10):
                shown = now
                print(f"{done:,} of {total:,} {unit} ({done / total:.0%})", file=sys.stderr)

        yield advance


class Stopwatch:
    """Times a run in seconds, and keeps the time spent compiling apart."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self.compile = 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.compile += time.perf_counter() - began

    @property
    def run(self) -> float:
        """All the time so far that was not compiling."""
        return time.perf_counter() - self._began - self.compile
