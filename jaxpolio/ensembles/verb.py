"""`ensemble`: one ensemble, or one for each scenario."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from jaxpolio.ensembles.cluster import connect_client
from jaxpolio.ensembles.members import check_paired
from jaxpolio.ensembles.result import Ensemble
from jaxpolio.ensembles.run import run_ensemble
from jaxpolio.ensembles.scenarios_result import Scenarios, scenarios_record
from jaxpolio.ensembles.unused_options import (
    replaced_by_sampling,
    replaced_in_scenarios,
    unused_by_members,
    unused_table_format,
)
from jaxpolio.options.declaring import Unused
from jaxpolio.options.signatures import EnsembleOptions, OneEnsembleOptions
from jaxpolio.results.base import data_of
from jaxpolio.storage.folder_writer import adopt_scenarios, claim_scenarios, finish_scenarios, scenarios_are_finished
from jaxpolio.storage.lock import sole_writer
from jaxpolio.storage.records import FinishedEnsemble
from jaxpolio.storage.result_folders import REPLACEMENT, holds_scenarios, scenario_folder
from jaxpolio.studies.layers import scenario_options
from jaxpolio.verbs.calling import returning, verb


def varied_in(result: Ensemble | Scenarios) -> list[str]:
    """The names of the values that differ between members."""
    first = next(iter(result.scenarios.values())) if isinstance(result, Scenarios) else result
    return data_of(first).record.varied


def _unused(options: EnsembleOptions, result: Ensemble | Scenarios) -> Iterator[Unused]:
    yield from unused_by_members(options, varied_in(result))
    yield from unused_table_format(options)
    yield from replaced_by_sampling(options.model, options, varied_in(result))
    yield from replaced_in_scenarios(options)


@returning(Ensemble, given_only=OneEnsembleOptions, otherwise=Scenarios)
@verb(EnsembleOptions, saves_itself=True, unused=_unused)
def ensemble(options: EnsembleOptions) -> Ensemble | Scenarios:
    """Run many parameter sets, and summarise their outcomes. A fit's estimates are sampled with their correlations.

    Returns:
        An ensemble, with a `summary` of each outcome, a row for each of its `members`, and `bands` over time. With
        scenarios, the `scenarios` by name and their paired `differences` from the first.

    Example:
        >>> runs = jp.ensemble("sir", vary={"recovery": "20%"}, members=1000, outcomes=["final_R", "r0"])
        >>> runs.members.columns.tolist()
        ['recovery', 'final_R', 'r0', 'status']
    """
    return run_ensembles(options)


def run_ensembles(options: EnsembleOptions) -> Ensemble | Scenarios:
    with contextlib.ExitStack() as stack:
        # A cluster is reached only once the input is known to be good, and serves every scenario.
        reached = functools.partial(connect_client, options.cluster, options.threads, options.device == "gpu")
        client = functools.cache(lambda: stack.enter_context(reached()))
        run = functools.partial(run_ensemble, client=client)
        if not options.scenarios:
            return Ensemble(run(options))
        # Their differences are taken member by member.
        scenarios = scenario_options(dataclasses.replace(options, keep_members=True))
        check_paired(scenarios)
        if options.out:
            return _in_folders(Path(options.out), scenarios, run, options.overwrite)
        return Scenarios({name: run(each) for name, each in scenarios.items()})


def _in_folders(
    out: Path,
    scenarios: Mapping[str, EnsembleOptions],
    run: Callable[[EnsembleOptions], FinishedEnsemble],
    overwrite: bool,
) -> Scenarios:
    with sole_writer(out):
        if overwrite and holds_scenarios(out):  # they stay until the new ones are complete
            _in_folders(out / REPLACEMENT, scenarios, run, overwrite)
            return Scenarios(adopt_scenarios(out))
        claim_scenarios(out, list(scenarios))
        was_finished = scenarios_are_finished(out, len(scenarios))
        finished = {
            name: run(dataclasses.replace(each, out=scenario_folder(out, index)))
            for index, (name, each) in enumerate(scenarios.items())
        }
        result = Scenarios(finished)
        # What was finished stays as it was written, whichever version asks for it again.
        if not was_finished:
            finish_scenarios(out, scenarios_record(data_of(result)), result.differences)
    return result
