"""The time of a run, with the part of it that went to compiling."""

import contextlib
import time
from collections.abc import Iterator


class Stopwatch:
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
