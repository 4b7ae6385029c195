"""The commands. Each takes its flags from a verb's options, makes the Python call, and prints the result."""

import dataclasses
import functools
import gc
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

import jaxpolio
from jaxpolio.options.declaring import (
    Option,
    Options,
    Unused,
    check_same,
    checked_keywords,
    declared_options,
    given_names,
)
from jaxpolio.options.diagnostics import unused_warnings
from jaxpolio.options.groups import AHEAD, Output
from jaxpolio.options.kinds import CAMPAIGNS, FLAG, OBSERVED, PAIRS, TRUTH
from jaxpolio.options.signatures import (
    AnalyzeOptions,
    CompareOptions,
    DescribeOptions,
    EnsembleOptions,
    FilterOptions,
    FitOptions,
    ForecastOptions,
    ReadCasesOptions,
    ReportOptions,
    ReproduceOptions,
    SensitivityOptions,
    SimulateOptions,
)
from jaxpolio.support.documents import json_text
from jaxpolio.support.errors import ComputationError, JaxpolioWarning

if TYPE_CHECKING:
    from jaxpolio.results.base import Result


class Command(NamedTuple):
    """A command's name, the Python call behind it, and what its help says."""

    name: str
    function: str  # its name in the package, which imports it only when it is called
    options: type[Options]
    about: str
    example: str
    flags: Collection[str] | None = None  # where only some of the options have one
    required: Collection[str] = ()
    always: Mapping[str, object] = {}  # keywords of every call
    only_saved: Sequence[str] = ()  # options for what a Python result holds, but a command can only write to `out`


def click_command(command: Command) -> click.Command:
    options = declared_options(command.options).values()
    flags = [each for each in options if each.has_flag and not each.positional]
    if command.flags is not None:
        flags = [each for each in flags if each.keyword in command.flags]
    parameters = [
        *(
            click.Argument([each.keyword], required=each.default is dataclasses.MISSING)
            for each in options
            if each.positional
        ),
        *(_flag(each, each.keyword in command.required) for each in flags),
        click.Option(["--json"], is_flag=True, help="Print one JSON document in place of the tables."),
    ]
    return click.Command(
        command.name,
        callback=functools.partial(_run_command, command),
        params=parameters,
        help=command.about,
        epilog=f"\b\nExample:\n  jaxpolio {command.example}",
    )


def _flag(option: Option, required: bool) -> click.Option:
    names = [f"--{option.key.replace('_', '-')}", option.keyword]
    if option.kind in (FLAG, TRUTH):
        return click.Option(names, is_flag=True, default=None, help=option.help)
    words = option.help + (" Repeatable." if option.kind in (PAIRS, CAMPAIGNS, OBSERVED) else "")
    if option.default not in (None, (), "") and (option.default or option.kind is not AHEAD):  # 0 is no forecast
        parts = option.default if isinstance(option.default, tuple) else [option.default]
        words += f" [default: {','.join(map(str, parts))}]"
    # Every flag collects its values, since click would otherwise keep only the last.
    callback = None if option.kind.repeatable else lambda _, __, values: _single_value(option, values)
    return click.Option(
        names, metavar=option.placeholder, multiple=True, callback=callback, required=required, help=words
    )


def _single_value(option: Option, values: Sequence[str]) -> str | None:
    check_same(option, values)
    return values[0] if values else None


def _run_command(command: Command, /, json: bool, **given: object) -> None:
    # Checked here too, so that a mistyped value is named before the heavy imports.
    keywords = checked_keywords(command.options, {name: value for name, value in given.items() if value != ()})
    gc.disable()  # the imports make millions of lasting objects, and collecting among them is wasted time
    call = getattr(jaxpolio, command.function)
    gc.freeze()
    gc.set_threshold(100_000)  # and tracing a model makes hundreds of thousands more
    gc.enable()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpolioWarning)
        result = call(**keywords, **command.always)
    if not keywords.get("out"):
        unsaved = Unused(command.only_saved, "the command does not print what it asks for. Add --out, to save that.")
        result.diagnostics += unused_warnings(
            [unsaved], given_names(keywords, declared_options(command.options)), set()
        )
    _print(result, json)


def _print(result: "Result", json: bool) -> None:
    from jaxpolio.results.base import failure_of, text_of  # late, so that --help does not wait for pandas

    click.echo(json_text(result.to_dict()) if json else text_of(result, warnings=False) + "\n", nl=False)
    for message in result.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    if failure := failure_of(result):
        raise ComputationError(failure)


# A report takes these keywords, so that any study can be passed on, but they get no flag.
NOT_ON_A_PAGE = {"model", "format_version", "title", "description", "hub", "reference_date", "steps", "keep"}
COMMANDS = (
    Command(
        "models",
        "describe",
        DescribeOptions,
        "List the built-in models and studies, or describe a model, a study or a saved fit.",
        "models seiv --plot diagram.png",
        flags=["preset", *declared_options(Output)],
    ),
    Command(
        "simulate",
        "simulate",
        SimulateOptions,
        "Solve a model for one set of parameters.",
        "simulate sir --preset vaccinated --set transmission=0.2 --plot sir.png",
    ),
    Command(
        "ensemble",
        "ensemble",
        EnsembleOptions,
        "Run many parameter sets, and summarise their outcomes.",
        "ensemble seiv --vary all=20% --members 1000000 --plot fan.png",
        always={"keep_members": False},
        only_saved=["keep"],
    ),
    Command(
        "analyze",
        "analyze",
        AnalyzeOptions,
        "Give R0, its sensitivities, and the equilibria with their stability.",
        "analyze seiv --threshold vaccination --sweep transmission=0:4 --plot r0.png",
    ),
    Command(
        "compare",
        "compare",
        CompareOptions,
        "Compare the fixed-step schemes at several step lengths.",
        "compare seiv --steps 0.1,1,10 --plot schemes.png",
    ),
    Command(
        "reproduce",
        "reproduce",
        ReproduceOptions,
        "Set the papers' printed figures beside ours.\n\nPAPER is feng, alrawajeh, rafiq, angelika or bolarin.",
        "reproduce feng --out feng",
    ),
    Command(
        "data",
        "read_cases",
        ReadCasesOptions,
        "Show a case file as the periods and counts that a fit would use.",
        "data cases.csv --where country=Nigeria --from 2021-03 --plot cases.png",
    ),
    Command(
        "fit",
        "fit",
        FitOptions,
        "Fit a model to case counts.\n\nIt gives the maximum; with --prior, --posterior or --stochastic, a posterior.",
        "fit outbreak cases.csv --free reproduction_number,S,I --plot fit.png",
    ),
    Command(
        "forecast",
        "forecast",
        ForecastOptions,
        "Forecast the next periods' counts from a case file, or from a saved fit.",
        "forecast outbreak cases.csv --ahead 3 --backtest --plot forecast.png",
    ),
    Command(
        "filter",
        "particle_filter",
        FilterOptions,
        "Filter case counts: the stochastic likelihood, the hidden states, and whether the virus is gone.",
        "filter outbreak cases.csv --set reproduction_number=1.5 --likelihood poisson --plot hidden.png",
    ),
    Command(
        "sensitivity",
        "sensitivity",
        SensitivityOptions,
        "Rank values by how much they matter over their whole ranges.",
        "sensitivity seiv --vary all=20% --outcome final_I --plot sobol.png",
    ),
    Command(
        "report",
        "write_report",
        ReportOptions,
        "Write one self-contained HTML page about a study or a model.\n\nWith a case FILE, the page has the fit too.",
        "report nigeria-2021 --out nigeria.html",
        flags=declared_options(ReportOptions).keys() - NOT_ON_A_PAGE,
        required=["out"],
    ),
)
