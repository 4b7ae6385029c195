"""The public interface, as plain data. Run against a release, this prints the record that test_released.py reads.

A release's record covers the commands and programs of the earlier ones too, so that each is run once for them all.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
import shlex
import tempfile
from pathlib import Path

import h5netcdf
import pandas as pd
import tomli_w

import jaxpolio as jp
from jaxpolio.cli.main import run

FIXTURES = Path(__file__).parent / "fixtures"
# The folder of the files that each release wrote.
STORED = {"0.1.0": FIXTURES / "format-1", "0.2.0": FIXTURES / "release-0.2.0" / "stored"}

# A good value for every key of a study.
KEYS = {
    "format_version": 1, "title": "A", "description": "B", "preset": "vaccinated", "set": {"recovery": 0.2},
    "campaign": ["5:0.5"], "start": "2021-01-01", "time_unit": "day", "until": 9, "every": 1, "dt": 0.5,
    "tolerance": 1e-5, "scheme": "rk4", "check": True, "sensitivity": True, "threshold": "recovery",
    "sweep": "recovery=0:1", "steps": [1, 2], "vary": {"all": "5%"}, "table": "sets.csv", "members": 64, "seed": 1,
    "sampler": "random", "outcomes": ["r0"], "outcome": "r0", "cluster": "local", "stochastic": True, "keep": 1,
    "scenarios": {"a": {}, "b": {"set": {"recovery": 1}, "campaign": ["5:0.5"], "preset": "vaccinated"}},
    "kernel": "xla", "precision": "float32", "device": "cpu", "derivatives": ["r0"], "threads": 1,
    "file": "cases.csv", "time": "day", "count": "cases", "where": {"region": "North"}, "from": 1, "to": 5,
    "cumulative": True, "dates": "day-first", "by": "region", "observe": "I", "free": ["recovery"], "starts": 2,
    "likelihood": "poisson", "profile": True, "fit": str(STORED["0.1.0"] / "fit.json"), "sheet": "A", "decimal": ".",
    "encoding": "utf-8", "out": "result", "plot": "figure.png",
    "campaigns": "rounds.csv", "campaign_effect": 0.5, "keep_campaigns": False, "scale": {"recovery": 2},
    "ahead": 2, "backtest": True, "hub": "hub.csv", "prior": {"recovery": "uniform(0,1)"}, "posterior": True,
    "draws": 400, "particles": 100, "weeks": "iso", "date_marks": "start",
}  # fmt: skip
KEYWORDS = {"from_" if key == "from" else key: value for key, value in KEYS.items()}
KEYWORDS |= {"overwrite": True, "keep_members": False}

# Every verb, with each option that changes the shape of its document. They run in their release's stored folder.
SMALL, FITTING = "--until 10 --every 5", "--where region=North --free transmission --starts 2"
QUICK = {
    "0.1.0": [
        "models",
        "models sir --preset vaccinated",
        f"simulate sir {SMALL} --set recovery=0.2 --set I=5",
        f"ensemble sir {SMALL} --vary transmission=5% --vary recovery=5% --members 8",
        "ensemble scenarios.toml",
        "data regions.csv --where region=North",
    ],
    "0.2.0": [
        "models places.py",
        "forecast posterior.json --ahead 2 --hub {out}/hub.csv --out {out}/forecast",
        "forecast next.toml --out {out}/forecast",
        "filter stochastic-fit.json --particles 1000 --out {out}/filter",
    ],
}
SLOW = {
    "0.1.0": [
        f"simulate sir {SMALL} --check --sensitivity --campaign 2:0.1 --campaign 4:0.1",
        f"simulate sir {SMALL} --stochastic --seed 1",
        "analyze seiv --threshold vaccination --sweep transmission=0:4",
        "analyze fit.json",
        "compare seiv --steps 1 --steps 10 --scheme euler,nsfd",
        f"ensemble sir {SMALL} --vary recovery=5% --members 8 --derivatives final_I --check --keep 1",
        f"ensemble sir {SMALL} --stochastic --members 8",
        "ensemble school.py --table sets.csv",
        "ensemble fit.json --members 8",
        "sensitivity sir --vary transmission=5% --vary recovery=5% --members 16",
        f"sensitivity sir {SMALL} --vary recovery=5% --members 16 --outcome I",
        f"fit school.py regions.csv {FITTING}",
        f"fit school.py regions.csv {FITTING} --free reporting --profile --likelihood poisson",
        "fit by.toml",
        "reproduce",
        "report sir --until 10 --out {out}/simulation.html",
        "report scenarios.toml --out {out}/scenarios.html",
        "report nigeria-2021 --members 16 --out {out}/fit.html",
    ],
    "0.2.0": [
        "fit outbreak months.csv --posterior --free reproduction_number --draws 400 --out {out}/draws.nc",
        "fit quiet.toml --stochastic --draws 400 --particles 50 --out {out}/draws.parquet",
        "forecast places.py by-place.csv --observe infection@place --free transmission --draws 400 --dt 1 --ahead 1",
        "ensemble counterfactual.toml --keep 1 --out {out}/runs",
        "report stochastic-forecast.json --out {out}/forecast.html",
    ],
}
FOLDERS = {line: STORED[version] for lines in (QUICK, SLOW) for version in lines for line in lines[version]}


def command(line):
    """The exit code and standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = run(shlex.split(line))
    return code, err.getvalue() if code else out.getvalue()


def outputs_of(line):
    """The shape of a command's document, and the labels in each file that it wrote."""
    with tempfile.TemporaryDirectory() as out, contextlib.chdir(FOLDERS[line]):
        code, text = command(f"{line.format(out=shlex.quote(out))} --json")
        assert code == 0, text
        files = sorted(path for path in Path(out).rglob("[!.]*") if path.is_file())
        return shape_of(json.loads(text)), {path.relative_to(out).as_posix(): labels_in(path) for path in files}


def labels_in(path):
    """A table's columns, or a netCDF file's variables with their dimensions."""
    if path.suffix == ".nc":
        with h5netcdf.File(path) as file:
            variables = [each for group in file.groups.values() for each in group.variables.values()]
            return sorted(f"{each.name}[{','.join(each.dimensions)}]" for each in variables)
    read = {".csv": pd.read_csv, ".parquet": pd.read_parquet}.get(path.suffix)
    return list(read(path).columns) if read else []


def shape_of(value):
    """A document with each value's kind in its place. A list is the one shape that its objects have between them."""
    if isinstance(value, dict):
        return {key: shape_of(each) for key, each in value.items()}
    if isinstance(value, list):
        items = [each for each in value if isinstance(each, dict)]
        merged = {key: part for each in items for key, part in each.items()}
        merged |= {key: part for each in items for key, part in each.items() if part is not None}
        return [shape_of(merged)] if items else "list"
    return {str: "text", bool: "flag", int: "number", float: "number", type(None): None}[type(value)]


def parameters_of(function):
    """The name, kind and default of each named parameter."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.kind is not each.VAR_KEYWORD
    ]


def accepts(verb, keyword):
    """Whether the verb gets past this keyword, and as far as finding that its first argument does not exist."""
    of_counts = verb == "write_report" and keyword in ("ahead", "backtest", "prior", "posterior")
    has_counts = verb in ("fit", "forecast", "particle_filter") or of_counts
    needs = {"draws": {"posterior": True}, "particles": {"stochastic": True}} if verb != "particle_filter" else {}
    counts = {"file": STORED["0.1.0"] / "regions.csv", "where": KEYS["where"]}
    more = counts | needs.get(keyword, {}) if has_counts else {}
    special = {("write_report", "out"): "page.html"}
    value = special.get((verb, keyword), KEYWORDS[keyword])
    try:
        getattr(jp, verb)("nonesuch", **more | {keyword: value})
    except (jp.InputError, TypeError) as error:
        return "nonesuch" in str(error) or str(error).startswith(("A fit cannot start", "Cannot read cases.csv"))
    return False


def study_accepts(keys):
    """Whether a study with these keys is read as far as finding that its model does not exist."""
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder) / "study.toml"
        study.write_bytes(tomli_w.dumps({"model": "nonesuch"} | {key: KEYS[key] for key in keys}).encode())
        _, error = command(f"models {shlex.quote(str(study))}")
    return "Unknown model 'nonesuch'" in error


def member_of(owner, name):
    """A method's parameters, a table's labels, a document's shape, or else nothing more than that it exists."""
    value = getattr(owner, name)
    if inspect.ismethod(value):
        return {"parameters": parameters_of(value)} | ({"document": shape_of(value())} if name == "to_dict" else {})
    if isinstance(value, pd.Series) and all(isinstance(label, str) for label in value.index):
        return {"index": list(value.index.names), "columns": list(value.index)}
    if isinstance(value, pd.DataFrame):
        return {"index": list(value.index.names), "columns": list(value.columns)}
    return {}


def _program(version):
    return runpy.run_path(str(FIXTURES / f"release-{version}" / "program.py"))


def first_objects():
    names = _program("0.1.0")
    results = ("catalogue", "simulation", "analysis", "ensemble", "scenarios", "sensitivity", "cases", "fit", "fits")
    return {name: names[name] for name in ("model", "solution", *results)} | {
        "flow": jp.Flow("S", "I", 1),
        "parameter": jp.Parameter(1),
        "schedule": jp.steps({0: 1}),
    }


def slow_objects():
    return {
        "comparison": jp.compare("seiv", steps=[1], scheme="nsfd"),
        "reproduction": jp.reproduce("rafiq"),
        "report": jp.write_report("sir", until=10),
        "sloped simulation": jp.simulate("sir", until=10, sensitivity=True),
        "swept analysis": jp.analyze("seiv", sweep="transmission=0:4"),
        "timed sensitivity": jp.sensitivity("sir", until=10, vary={"recovery": "5%"}, members=16, outcome="I"),
    }


def second_objects():
    names = _program("0.2.0")
    results = ("simulation", "analysis", "ensemble", "scenarios", "posterior", "forecast", "forecasts", "filtered")
    return {name: names[name] for name in ("model", "solution", *results)} | {
        "stochastic forecast": jp.forecast(STORED["0.2.0"] / "next.toml"),
        "share": jp.Share("infection", "P", 0.5),
        "ageing": jp.Ageing("age", [1, 1]),
        "migration": jp.Migration("place", [[0, 1], [1, 0]]),
    }


# By their keys in a record.
OBJECTS = {"objects": first_objects, "slow objects": slow_objects, "objects of 0.2.0": second_objects}


def _members(objects):
    return {
        label: {name: member_of(each, name) for name in dir(each) if not name.startswith("_")}
        for label, each in objects.items()
    }


def arguments_of(verb):
    return command(f"{verb} --help")[1].splitlines()[0].partition("[OPTIONS]")[2].split()


def _verb(verb):
    options = command(f"{verb} --help")[1].partition("Options:")[2]
    flags = re.findall(r"^  (--[a-z-]+)( [A-Z])?", options, re.MULTILINE)
    return {"arguments": arguments_of(verb), "flags": [flag + "=1" * bool(value) for flag, value in flags]}


def record():
    public = {name: getattr(jp, name) for name in jp.__all__}
    errors = [name for name, each in public.items() if isinstance(each, type) and issubclass(each, Exception)]
    verbs = [name for name, each in public.items() if hasattr(each, "__wrapped__") or name == "write_report"]
    commands = re.findall(r"^  ([a-z]+)  ", command("--help")[1], re.MULTILINE)
    outputs = {line: outputs_of(line) for line in FOLDERS}
    return {
        "names": jp.__all__,
        "signatures": {name: parameters_of(each) for name, each in public.items() if name not in errors},
        "keywords": {verb: [keyword for keyword in KEYWORDS if accepts(verb, keyword)] for verb in verbs},
        "study keys": [key for key in KEYS if study_accepts([key, "fit"])],
        **{key: _members(objects()) for key, objects in OBJECTS.items()},
        "commands": {verb: _verb(verb) for verb in commands},
        "documents": {line: document for line, (document, _) in outputs.items()},
        "files": {line: files for line, (_, files) in outputs.items() if files},
    }


def _text(record):
    """JSON with a line for each function, object, verb or document."""

    def part(value):
        if not isinstance(value, dict):
            return json.dumps(value)
        return "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in value.items()) + "\n}"

    return "{\n" + ",\n".join(f"{json.dumps(key)}: {part(each)}" for key, each in record.items()) + "\n}"


if __name__ == "__main__":
    print(_text(record()))
