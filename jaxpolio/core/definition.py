"""All that a model says, as one frozen record: its network, its values and its campaigns."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxpolio.core.campaigns import Move, Round, calendar_table
from jaxpolio.core.domains import DOMAINS, Domain, Parameter, check_in_domain
from jaxpolio.core.flows import Network
from jaxpolio.core.labelled import parse_declared_value
from jaxpolio.core.patches import FACTOR, Key, apply_patches, covers
from jaxpolio.core.schedules import Schedule, extremes, parse_value
from jaxpolio.core.strata import CellArray, Strata, cell_mask
from jaxpolio.core.system import ParameterLayout, System
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, number


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """All that a model says: its network, its declarations, its present values and its campaigns.

    Each number has a **key**: a constant parameter's name, `NAME.0`, `NAME.1`, ... for a schedule's values,
    `campaign.0`, ... for the campaigns' shares, or a compartment's name for its initial value. An array's only key is
    `NAME.factor`. With strata, a run may add keys for chosen cells, which patches.py explains.
    """

    network: Network
    declared: Mapping[str, Parameter]  # each parameter and compartment
    current: Mapping[str, float | Schedule | CellArray]  # the same, and then the patches in their order
    moves: tuple[Move, ...]  # what a campaign does
    eliminate: tuple[int, ...]  # the compartments that are empty when the infection is extinct
    counts_declared: bool  # whether the modeller said which compartments are continuous
    observe: str | None
    free: tuple[str, ...]
    campaigns: tuple[Round, ...] = ()
    calendar: tuple[Round, ...] = ()  # more campaigns, from a table. Their shares are numbers, and have no keys.
    effect: float | str | None = None  # multiplies every campaign's share
    tables: tuple[tuple[str, Path], ...] = ()  # that the model's file read, by their paths from its folder
    factors: tuple[tuple[str, float | Schedule], ...] = ()  # by which a scenario scales values
    source: str | None = None  # the built-in name or file, for a study that repeats a run
    diagnostics: tuple[Diagnostic, ...] = ()  # from reading its calendar and its schedules. An array holds its own.

    @property
    def strata(self) -> Strata:
        return self.network.strata

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in self.declared if name not in self.network.compartments]

    @property
    def arrays(self) -> dict[str, CellArray]:
        return {name: value for name, value in self.current.items() if isinstance(value, CellArray)}

    @property
    def patches(self) -> list[str]:
        return [entry for entry in self.current if entry not in self.declared]

    def differs_by_cell(self, name: str) -> bool:
        return isinstance(self.current[name], CellArray) or any(Key.of(each).name == name for each in self.patches)

    def in_cells(self, name: str) -> np.ndarray:
        """The numbers of a parameter or a compartment after its patches, with each schedule at its first value."""

        def first(entry: str) -> np.ndarray:
            value = self.current[entry]
            return value.numbers if isinstance(value, CellArray) else np.asarray(getattr(value, "values", [value])[0])

        patches = [(entry, first(entry)) for entry in self.patches if Key.of(entry).name == name]
        return np.array(apply_patches(np, self.strata, self.arrays.get(name), first(name), patches))

    @property
    def campaign_times(self) -> list[float]:
        """The time of each campaign and then of each date of the calendar, which is the system's order."""
        return [each.time for each in self.campaigns] + sorted({each.time for each in self.calendar})

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {name: value for name, value in self.current.items() if isinstance(value, Schedule)}

    @property
    def timed(self) -> list[tuple[str, Schedule]]:
        """All that changes in time: the schedules, and the factors that are schedules."""
        return [(name, each) for name, each in (*self.current.items(), *self.factors) if isinstance(each, Schedule)]

    def _entries(self, names: Collection[str]) -> dict[str, float | Schedule]:
        """The numbers and schedules that make up these values. An array is there as its factor."""
        entries: dict[str, float | Schedule] = {}
        for entry, value in self.current.items():
            if (name := Key.of(entry).name) in names:
                entries |= {f"{name}.{FACTOR}": 1.0} if isinstance(value, CellArray) else {entry: value}
        return entries

    def _numbers(self, names: Collection[str]) -> dict[str, float]:
        values: dict[str, float] = {}
        for entry, value in self._entries(names).items():
            values |= dict(zip(self.keys(entry), getattr(value, "values", [value]), strict=True))
        return values

    @property
    def values(self) -> dict[str, float]:
        """Every number, by its key."""
        numbered = enumerate(each.share for each in self.campaigns)
        shares = {f"campaign.{index}": share for index, share in numbered if not isinstance(share, str)}
        return self._numbers(set(self.parameter_names)) | shares | self._numbers(set(self.network.compartments))

    @functools.cached_property
    def system(self) -> System:
        shapes = tuple(
            ParameterLayout(entry, getattr(value, "kind", None), getattr(value, "times", ()), self.keys(entry))
            for entry, value in self._entries(set(self.parameter_names)).items()
        )
        shares = tuple(
            each.share if isinstance(each.share, str) else f"campaign.{index}"
            for index, each in enumerate(self.campaigns)
        )
        diagnostics = itertools.chain(self.diagnostics, *(each.diagnostics for each in self.arrays.values()))
        return System(
            self.network,
            shapes,
            self.moves,
            shares,
            self.factors,
            arrays=tuple(self.arrays.items()),
            patches=tuple(self.patches),
            aims=tuple(self.strata.cells(each.aim) for each in self.campaigns),
            rounds=calendar_table(self.strata, self.calendar) if self.calendar else None,
            effect=self.effect,
            diagnostics=tuple(dict.fromkeys(diagnostics)),
        )

    def keys(self, entry: str) -> tuple[str, ...]:
        """The keys of a parameter, a compartment or a patch: one for each value of a schedule, or else its own name."""
        if not isinstance(value := self.current.get(entry), Schedule):
            return (entry,)
        return tuple(str(Key.of(entry)._replace(part=str(index))) for index in range(len(value.values)))

    def domain(self, key: str) -> Domain:
        """The range in which the number with this key must lie."""
        name, part, _ = parts = Key.of(key)
        if name not in self.declared:  # a campaign's share
            return DOMAINS["fraction"]
        domain = DOMAINS[self.declared[name].domain]
        if part == FACTOR:
            return self._factor_domain(key, domain)
        if part not in ("", "0") and self.schedules[parts.entry].kind == "seasonal":
            return DOMAINS[{"1": "fraction", "2": "real", "3": "positive"}[part]]
        return domain

    def _factor_domain(self, key: str, domain: Domain) -> Domain:
        """The range of the factors that keep every chosen cell within `domain`."""
        if domain.high == math.inf:
            return DOMAINS["positive" if domain.low > 0 else "non-negative"]
        without = dataclasses.replace(self, current={**self.current, key: 1.0})
        largest = without.chosen(key).max()
        return Domain(0.0, 1 / largest, f"from 0 to {1 / largest:.6g}") if largest else DOMAINS["non-negative"]

    def chosen(self, key: str) -> np.ndarray:
        """The present numbers of the cells that a key chooses."""
        name = Key.of(key).name
        numbers, mask = np.broadcast_arrays(self.in_cells(name), cell_mask(self.strata, self.arrays.get(name), key))
        return np.asarray(numbers[mask])

    def with_value(self, name: str, value: object) -> "Definition":
        """A copy with a new value for all of a parameter or a compartment, whose patches are dropped."""
        if isinstance(value, jax.core.Tracer):
            raise InputError(f"{name} is traced. Under jit, vmap or grad, pass it in a dict to jp.solve or jp.r0.")
        is_compartment = name in self.network.compartments
        parsed = parse_declared_value(
            self.strata, name, value, self.declared[name], is_compartment, self.arrays.get(name)
        )
        kept = {entry: each for entry, each in self.current.items() if entry == name or Key.of(entry).name != name}
        changed = dataclasses.replace(self, current=kept | {name: parsed})
        changed._check(name)
        return changed

    def with_patch(self, entry: str, value: object) -> "Definition":
        """A copy with this patch. An existing one keeps its place. A new one comes last, and drops those it hides."""
        array, kept = self.arrays.get(Key.of(entry).name), dict(self.current)
        cell_mask(self.strata, array, entry)
        if entry not in kept:
            hidden = {each for each in self.patches if covers(self.strata, array, entry, each)}
            kept = {each: before for each, before in kept.items() if each not in hidden}
        parsed = number(entry, value) if Key.of(entry).part == FACTOR else parse_value(entry, value)
        changed = dataclasses.replace(self, current=kept | {entry: parsed})
        changed._check(entry)
        return changed

    def with_part(self, key: str, value: object) -> "Definition":
        """A copy with a new number for one value of a schedule, or for one campaign's share."""
        entry, index = Key.of(key).entry, int(Key.of(key).part)
        if entry in self.current:
            schedule = self.schedules[entry]
            parts = list(schedule.values)
            parts[index] = number(key, value)
            changed = dataclasses.replace(schedule, values=tuple(parts))
            result = dataclasses.replace(self, current={**self.current, entry: changed})
            result._check(entry)
            return result
        campaigns = list(self.campaigns)
        campaigns[index] = campaigns[index]._replace(share=check_in_domain(key, value, DOMAINS["fraction"]))
        return dataclasses.replace(self, campaigns=tuple(campaigns))

    def with_declared(self, name: str, declared: Parameter) -> "Definition":
        """A copy with this declaration. An existing parameter keeps its value, which must lie in the new domain."""
        current = {**self.current, name: self.current.get(name, 0.0)}
        changed = dataclasses.replace(self, declared={**self.declared, name: declared}, current=current)
        for entry in current:
            if Key.of(entry).name == name:
                changed._check(entry)
        return changed

    def with_factor(self, entry: str, factor: float | Schedule) -> "Definition":
        """A copy in which a parameter or an initial value is scaled by a scenario's `factor`."""
        name = Key.of(entry).name
        if isinstance(factor, Schedule) and name in self.network.compartments:
            raise InputError(f"{name} is a compartment, so its scale cannot follow {factor}. Give a number.")
        least, _ = extremes(factor)
        check_in_domain(f"The scale of {entry}", least, DOMAINS["non-negative"])
        changed = dataclasses.replace(self, factors=tuple((dict(self.factors) | {entry: factor}).items()))
        value, chosen = self.current[name], self.chosen(entry)
        changed.check_scaled(entry, extremes(value) if isinstance(value, Schedule) else (chosen.min(), chosen.max()))
        return changed

    def check_scaled(self, entry: str, values: Iterable[float]) -> None:
        """Check that these values of a parameter or a compartment, times its factor, stay in its domain."""
        for value, factor in itertools.product(values, extremes(dict(self.factors).get(entry, 1.0))):
            check_in_domain(f"{entry}, {value:g} scaled by {factor:g},", value * factor, self.domain(entry))

    def _check(self, entry: str) -> None:
        """Check that an entry of `current` lies in its domain, in every cell and at every time."""
        value, domain = self.current[entry], self.domain(entry)
        if isinstance(value, CellArray):
            for index in np.argwhere(~(np.isfinite(value.numbers) & domain.holds(value.numbers)))[:1]:
                check_in_domain(
                    entry + value.cell_text(self.strata, tuple(index)), value.numbers[tuple(index)].item(), domain
                )
            return
        if not isinstance(value, Schedule):
            check_in_domain(entry, value, domain)
            return
        if Key.of(entry).name in self.network.compartments:
            raise InputError(f"{entry} is a compartment, so it cannot follow {value}. Give its initial value.")
        for key, part in zip(self.keys(entry), value.values, strict=True):
            check_in_domain(f"{key} in {value}", part, self.domain(key))
        if value.kind == "seasonal":
            check_in_domain(f"The peak of {entry}", value.values[0] * (1 + value.values[1]), domain)
