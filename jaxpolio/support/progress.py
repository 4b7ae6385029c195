"""How far a run of many members has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from jaxpolio.support.waiting import hushed, waiting

if TYPE_CHECKING:
    from rich.progress import Progress


@contextlib.contextmanager
def progress(total: int, unit: str = "members") -> Iterator[Callable[[int], None]]:
    """Gives a function to tell of the members done. A bar appears after a second; a log gets a line now and then."""
    began = shown = time.monotonic()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    bars: list[Progress] = []
    with hushed(), contextlib.ExitStack() as stack, contextlib.ExitStack() as first_block:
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
