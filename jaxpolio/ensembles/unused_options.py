"""The options that have no effect on an ensemble, given how its members are made and where they run."""

from collections.abc import Collection, Iterator
from pathlib import Path

from jaxpolio.core.values import own_name
from jaxpolio.options.declaring import Unused, declared_options
from jaxpolio.options.groups import FileFormat, ModelSettings, VariationSettings
from jaxpolio.options.signatures import EnsembleOptions, Source
from jaxpolio.studies.configuration import configure
from jaxpolio.studies.layers import all_shares, scenario_options
from jaxpolio.support.errors import normalise_name
from jaxpolio.tables.numbers import is_number


def unused_by_members(options: EnsembleOptions, varied: Collection[str]) -> Iterator[Unused]:
    """Yield the options that the members' source or a cluster makes idle. `varied` names the values that vary."""
    if options.table is not None or not varied:
        cause = "nothing varies" if options.table is None else "the table gives the members"
        yield Unused(["sampler", *["seed"] * (not options.stochastic)], f"{cause}, so no values are drawn.")
    if not varied:
        yield Unused(["derivatives"], "they are taken by the values that vary, and none does. Add --vary.")
    if options.cluster is not None and str(options.cluster).strip().lower() != "local":
        yield Unused(["threads"], "the cluster's workers have their own. Set those where you start the workers.")


def unused_table_format(options: EnsembleOptions) -> Iterator[Unused]:
    if not isinstance(options.table, Path) or options.table.suffix.lower() == ".parquet":
        yield Unused(list(declared_options(FileFormat)), "no text file or workbook is read as --table.")


def replaced_in_scenarios(options: EnsembleOptions) -> Iterator[Unused]:
    """The settings for which every scenario has one of its own."""
    scenarios = list(scenario_options(options).values())
    if not scenarios:
        return
    names = [
        name
        for name in ("preset", "campaign", "campaigns", "campaign_effect")
        if all(_differs(getattr(each, name), getattr(options, name)) for each in scenarios)
    ]
    for table in ("set", "scale"):
        for key, value in (getattr(options, table) or {}).items():
            if all(_differs((getattr(each, table) or {}).get(key), value) for each in scenarios):
                names.append(f"{table}.{key}")
    yield Unused(names, "every scenario gives its own. Make the change in the scenarios.")


def _differs(first: object, second: object) -> bool:
    return first is not second and str(first) != str(second)


def replaced_by_sampling(source: Source, options: ModelSettings, varied: Collection[str]) -> Iterator[Unused]:
    """The numbers in `set` that a table or a distribution replaces. A percentage is taken about the number."""
    spellings, shares = set(map(normalise_name, varied)), all_shares(options)  # a new share must be set, to declare it
    numbers = [name for name, value in (options.set or {}).items() if is_number(str(value)) and name not in shares]
    if not (candidates := [name for name in numbers if normalise_name(name) in spellings]):
        return
    model = configure(source, ModelSettings(fit=options.fit)).model
    specs = {
        own_name(model, name): str(spec) for name, spec in (options.narrowed(VariationSettings).vary or {}).items()
    }
    names = [
        f"set.{name}"
        for name in candidates
        if (key := own_name(model, name)) in varied and "%" not in specs.get(key, specs.get("all", ""))
    ]
    yield Unused(
        names, "each member has its own value. To vary a value about the one that is set, give --vary a percentage."
    )
