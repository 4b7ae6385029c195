"""Each command's name, its Python call, and what its help says."""

from jaxpolio.cli.command import Command
from jaxpolio.options.declaring import declared
from jaxpolio.options.groups import Output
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

# A report takes these keywords, so that any study can be passed on, but they get no flag.
NOT_ON_A_PAGE = {"model", "format_version", "title", "description", "hub", "reference_date", "steps", "keep"}
COMMANDS = (
    Command(
        "models",
        "describe",
        DescribeOptions,
        "List the built-in models and studies, or describe a model, a study or a saved fit.",
        "models seiv --plot diagram.png",
        flags=["preset", *declared(Output)],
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
        flags=declared(ReportOptions).keys() - NOT_ON_A_PAGE,
        required=["out"],
    ),
)
