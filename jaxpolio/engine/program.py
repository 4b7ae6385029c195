"""What both kernels run: one member's whole computation, as four pure functions of scalars."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.core.grid import Grid
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.system import System

SPAN = "_span"  # the end time, which travels with the model's values
KEY = "_key"  # of a stochastic member's random numbers, which is its last varied value
STATUS, ERROR, OUTCOMES = 0, 1, slice(2, None)  # the rows of a batch's outputs
# An outcome of kind "ending" says how a compartment stands at the end, so that a false peak can be told.
PAST_PEAK, LEVEL, RISING = 0.0, 1.0, 2.0


class Outcome(NamedTuple):
    """A number for each member. Its `subject` is the index of a compartment or a flow, or else a function."""

    name: str
    kind: str
    subject: Any = None


@dataclasses.dataclass(frozen=True)
class KernelSpec:
    """All that a kernel is compiled for. Values, times and the number of members are no part of it."""

    system: System
    names: tuple[str, ...]  # every input
    varied: tuple[str, ...]  # the inputs that differ between members
    scheme: str
    tolerance: float
    controlled: bool  # whether each member's error is watched
    saved: tuple[str, ...]  # compartments and cumulative flows, at each saved time
    outcomes: tuple[Outcome, ...] = ()
    dtype: str = "float64"
    by: tuple[str, ...] = ()  # the inputs to differentiate by
    differentiated: tuple[str, ...] = ()  # these outcomes; with none, the saved values
    stochastic: bool = False

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.varied)

    @property
    def saved_count(self) -> int:
        return len(self.saved) * (1 if self.differentiated else 1 + len(self.by))

    def subjects(self, *kinds: str) -> list[int]:
        return sorted({outcome.subject for outcome in self.outcomes if outcome.kind in kinds})


class Program(NamedTuple):
    start: Callable[[Values], Any]  # gives the carry
    step: Callable[[Values, Any, Scalar, Scalar], Any]  # also takes the carry, and the step's start and length
    stop: Callable[[Values, Any, Any], tuple[Any, list[Any]]]  # takes the stop's marks; also gives the saved values
    finish: Callable[[Values, Any], list[Any]]  # gives the status, the error and the outcomes


class Batch(NamedTuple):
    outputs: np.ndarray  # [output, member]
    paths: np.ndarray  # [time, saved value, member], with no members unless they were asked for
    sums: np.ndarray  # [power, time × saved value]: of the sound members' values less the centre, and of the squares


class BoundKernel(Protocol):
    def __call__(self, varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch: ...


class Kernel(Protocol):
    name: str
    width: int  # members that run side by side

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        """The kernel on one grid. A probe saves each stretch's own error in place of the state."""


def stop_marks(grid: Grid, probe: bool) -> np.ndarray:
    """A row a stop: its time, whether this is a probe, and the campaigns that are due."""
    return np.column_stack([grid.stops, np.full(len(grid.stops), float(probe)), grid.due])


def slots_of(grid: Grid) -> np.ndarray:
    """Where each stop writes. Those that are not saved share a spare slot at the end."""
    slots = np.full(len(grid.stops), len(grid.saved), np.int64)
    slots[grid.saved] = np.arange(len(grid.saved))
    return slots


def centred_sums(xp: Any, rows: Any, counted: Any, centre: Any) -> Any:
    """Sums about a centre near the mean lose nothing to cancellation, and merge by addition."""
    offsets = xp.where(counted, rows, centre[:, None]) - centre[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        return xp.stack([offsets.sum(axis=1), (offsets * offsets).sum(axis=1)])
