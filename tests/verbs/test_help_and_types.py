"""What `help` and an editor can tell a user about each verb."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpolio as jp

QUICK = ["describe", "simulate", "ensemble", "read_cases"]
SLOW = ["analyze", "compare", "sensitivity", "fit", "forecast", "reproduce", "write_report"]

# mypy must complain of each line that ends in a comment, and of no other.
PROGRAM = """
import jaxpolio as jp
jp.simulate("sir", until=10, set={"recovery": 0.2}, campaign={5: 0.5}, out="a.csv").states
jp.ensemble("sir", vary={"all": "5%"}, members=10, preset="vaccinated").bands
jp.ensemble("sir", scenarios={"a": {}, "b": {"set": {"recovery": 1}}}).differences
fitted = jp.fit("outbreak", "cases.csv", free=["I"], from_="2021-01", where={"country": "Chad"})
jp.ensemble(fitted, until=100).summary
jp.analyze(fitted.model).r0 + fitted.aic
jp.fit("outbreak", "cases.csv", by="country").fits["Chad"].estimates
jp.write_report("demo", out="demo.html", members=100).findings[0].upper()
jp.fit("outbreak", "cases.csv", prior={"I": "uniform(1,9)"}).draws, jp.forecast(fitted, ahead=2).periods
jp.load_result("a").members, jp.load("b").differences
jp.ensemble("sir", member=10)  # a mistyped keyword
jp.ensemble("sir", members="many")  # a value of another type
jp.simulate("sir", vary={"all": "5%"})  # another verb's option
jp.ensemble("sir", vary={"all": "5%"}).differences  # which only scenarios have
jp.fit("outbreak", "cases.csv").fits  # which only groups have
jp.fit("outbreak", "cases.csv").draws  # which only a posterior has
jp.analyze("sir").r0.upper()  # a number
jp.ensembel("sir")  # a mistyped verb
"""


@pytest.mark.parametrize("name", QUICK + SLOW)
def test_help_explains_every_argument(name):
    verb = getattr(jp, name)
    explained = re.findall(r"^    (\w+): \S.{7}", verb.__doc__.partition("Returns:")[0], re.M)
    assert explained == list(inspect.signature(verb).parameters)


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_example_in_help_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(getattr(jp, name).__doc__, {"jp": jp}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.slow
def test_an_editor_knows_each_result_and_flags_each_slip(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    ran = subprocess.run(command, cwd=Path(jp.__file__).parents[1], capture_output=True, text=True)
    flagged = {int(line) for line in re.findall(r"program\.py:(\d+): error", ran.stdout)}
    assert flagged == {number for number, line in enumerate(PROGRAM.split("\n"), 1) if "#" in line}, ran.stdout
