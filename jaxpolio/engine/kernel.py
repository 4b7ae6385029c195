"""What the programs and the kernels agree on: the spec that they are made for, and the arrays that go in and out."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

from jaxpolio.core.strata import Cells, Strata
from jaxpolio.core.system import System
from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.schemes.grid import Grid
from jaxpolio.schemes.registry import ADAPTIVE
from jaxpolio.schemes.step import OK

SPAN = "_span"  # the end time, which travels with the model's values
KEY = "_key"  # of a stochastic member's random numbers, which is its last varied value
STATUS, ERROR, OUTCOMES = 0, 1, slice(2, None)  # the rows of a batch's outputs
# An outcome of kind "ending" says how a compartment stands at the end, so that a false peak can be told.
PAST_PEAK, LEVEL, RISING = 0.0, 1.0, 2.0

EXTINCTION = ("extinct", "extinction_time")
NEGLIGIBLE = 1e-12  # of the largest cell. With strata, no error is measured against less.
Subject: TypeAlias = tuple[int, Cells]  # some cells of a compartment
Rows = TypeVar("Rows", np.ndarray, jax.Array)
Common = TypeVar("Common")


class Outcome(NamedTuple):
    """A number that is computed for each member, such as a compartment's peak or a flow's total."""

    name: str
    kind: str
    subject: Any = None  # as `kind` says: the index of a compartment or a flow, several indices, or a function
    cells: Cells = Cells()  # over which it is summed. With an axis among them, it is a number for each label.


@dataclasses.dataclass(frozen=True)
class KernelSpec:
    """All that a kernel is compiled for. Values, times and the number of members are no part of it."""

    system: System
    names: tuple[str, ...]  # every input
    varied: tuple[str, ...]  # the inputs that differ between members
    scheme: str
    tolerance: float
    controlled: bool  # whether each member's error is estimated as it runs
    saved: tuple[str, ...]  # compartments and cumulative flows, at each saved time. They may choose cells.
    outcomes: tuple[Outcome, ...] = ()
    dtype: str = "float64"
    by: tuple[str, ...] = ()  # the inputs to differentiate by
    differentiated: tuple[str, ...] = ()  # these outcomes; with none, the saved values
    stochastic: bool = False
    # The saved values that are compared with counts. With any, the grid must be `with_periods`, with a flag for each
    # of their rows. Flows are then summed from 0 in each period, and a flagged value's relative error is checked too.
    observed: tuple[str, ...] = ()

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.varied)

    @property
    def adaptive(self) -> bool:
        """Whether the scheme takes steps of its own within each step of the grid, and so minds its own error."""
        return self.scheme in ADAPTIVE

    @property
    def interpolated(self) -> list[int]:
        """The compartments whose outcomes depend on their values between the ends of a step."""
        return self.subjects("peak", "peak_time", "mean")

    @property
    def saved_count(self) -> int:
        derivatives = 0 if self.differentiated else len(self.by)
        return sum(map(self.strata.count, self.saved)) * (1 + derivatives)

    @property
    def strata(self) -> Strata:
        return self.system.network.strata

    @property
    def saved_rows(self) -> list[str]:
        """The name of each row of the paths."""
        return [row for name in self.saved for row in self.strata.expanded(name)]

    def rows_of(self, compartments: Iterable[int]) -> list[int]:
        """The rows of the paths that hold these compartments, or some of their cells."""
        names = {self.system.network.compartments[index] for index in compartments}
        wanted = [self.strata.cut(name)[0] in names for name in self.saved]
        return np.flatnonzero(np.repeat(wanted, list(map(self.strata.count, self.saved)))).tolist()

    @property
    def outcome_rows(self) -> list[Outcome]:
        """One for each row of the outputs after the status and the error. The derivatives follow them."""
        return [each._replace(name=row) for each in self.outcomes for row in self.strata.expanded(each.name)]

    @property
    def differentiated_rows(self) -> list[str]:
        return [row for name in self.differentiated for row in self.strata.expanded(name)]

    @property
    def mark_count(self) -> int:
        """The length of a row of `stop_marks`."""
        return 2 + self.event_count

    @property
    def event_count(self) -> int:
        """The columns of the grid's `due`."""
        return self.system.campaign_count + (1 + len(self.observed_rows) if self.observed else 0)

    @property
    def observed_rows(self) -> list[str]:
        return [row for name in self.observed for row in self.strata.expanded(name)]

    def subjects(self, *kinds: str) -> list[int]:
        return sorted({outcome.subject for outcome in self.outcomes if outcome.kind in kinds})

    @property
    def peaked(self) -> list[Subject]:
        return sorted({(each.subject, each.cells) for each in self.outcomes if each.kind in ("peak", "peak_time")})


class Batch(NamedTuple):
    """The results of solving some members."""

    outputs: np.ndarray  # [output, member]: the status, the error and the outcomes
    paths: np.ndarray  # [time, saved value, member], with no members unless they were asked for
    sums: np.ndarray  # [power, time × saved value]: of the sound members' values less the centre, and of the squares


class BoundKernel(Protocol):
    """A kernel on one grid, which solves the members of `varied` [varied value, member].

    With `keep`, the batch has their paths. With a `centre` [time, saved value], it has their sums about that.
    """

    def __call__(self, varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch: ...


class Kernel(Protocol):
    """A compiled program, which can run on any grid."""

    name: str

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        """The kernel on one grid. A probe saves each stretch's own error in place of the state."""


class DeviceKernel(Kernel, Hashable, Protocol[Common]):
    """A kernel that can be traced as part of a larger JAX program."""

    def common(self, fixed: np.ndarray, grid: Grid) -> Common:
        """The arrays that all members read."""

    def traced(self, times: int, varied: jax.Array, common: Common) -> tuple[jax.Array, jax.Array]:
        """Outputs [output, member] and paths [time, saved value, member], for a grid with so many saved times."""


def batch_of(outputs: np.ndarray, paths: np.ndarray, keep: bool, centre: np.ndarray | None) -> Batch:
    """Build a batch from outputs and all members' paths, with `keep` and `centre` as for a `BoundKernel`."""
    members = outputs.shape[1]
    sums = np.zeros((2, 0))
    if centre is not None:
        sums = centred_sums(np, paths.reshape(-1, members), outputs[STATUS] == OK, centre.ravel())
    kept = members if keep else 0
    return Batch(outputs, paths[:, :, :kept].copy(), sums)


def stop_marks(grid: Grid, probe: bool) -> np.ndarray:
    """A row a stop: its time, whether this is a probe, and the events that are due."""
    return np.column_stack([grid.stops, np.full(len(grid.stops), float(probe)), grid.due])


def slots_of(grid: Grid) -> np.ndarray:
    """Where each stop writes. Those that are not saved share a spare slot at the end."""
    slots = np.full(len(grid.stops), len(grid.saved), np.int64)
    slots[grid.saved] = np.arange(len(grid.saved))
    return slots


def centred_sums(xp: Namespace, rows: Rows, counted: Array, centre: Array) -> Rows:
    """Sums [power, row] over the `counted` members of `rows` [row, member] less the centre, and of the squares.

    Sums about a centre near the mean lose nothing to cancellation, and merge by addition.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = rows - centre[:, None]
        if xp is not np or not counted.all():
            offsets = xp.where(counted, offsets, 0)
        return xp.stack([offsets.sum(axis=1), xp.einsum("ij,ij->i", offsets, offsets)])
