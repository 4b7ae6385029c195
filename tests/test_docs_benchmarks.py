"""The docs' benchmarks, each with `--quick`. Their contenders must still agree. No time is looked at."""

import json
import re
import shutil
import subprocess
import sys

import pytest
from pages import COMMANDS, ROOT, each_command, with_published_files
from quick import NOTICE
from shell import needs_git_checkout, output_of

pytestmark = pytest.mark.slow


def numbers(pattern, printed):
    found = [float(each) for each in re.findall(pattern, printed)]
    assert found, printed
    return found


def check_run(printed, folder):
    (results,) = folder.rglob("results.json")
    for workload, rows in json.loads(results.read_text())["workloads"].items():
        for name, row in rows.items():
            if sys.platform == "linux" or "missing" not in row:
                assert "missing" not in row, (workload, name, row)
                assert row["error"] < (1e-4 if "float32" in name else 2e-6), (workload, name)


def check_scale(printed, folder):
    assert max(numbers(r"indices within ([\d.]+)", printed)) < 0.1
    assert max(numbers(r"means within ([\d.]+)%", printed)) < 10


def check_strata(printed, folder):
    assert max(numbers(r"differ by (\S+)\.", printed)) < 1e-10


def check_filter_speed(printed, folder):
    ours, theirs = numbers(r"(-[\d.]+), -[\d.]+ \|", printed), numbers(r"-[\d.]+, (-[\d.]+) \|", printed)
    assert ours == pytest.approx(theirs, abs=3)


def check_intervals(printed, folder):
    assert re.search(r"^(\d+) of \1 fits converged", printed, re.M)


CHECKS = {
    "benchmarks/run.py": check_run,
    "benchmarks/scale.py": check_scale,
    "benchmarks/strata.py": check_strata,
    "benchmarks/filter_speed.py": check_filter_speed,
    "benchmarks/intervals.py": check_intervals,
}


def needs_commit(commit):
    needs_git_checkout()
    if subprocess.run(["git", "cat-file", "-e", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"this clone's history lacks the commit {commit}")


@each_command("benchmark")
def test_a_benchmark_runs(command, tmp_path, request):
    script, *words = with_published_files(command.words[1:], request)
    if script == "benchmarks/against.py":
        needs_commit(words[0])
    if script in ("benchmarks/run.py", "benchmarks/strata.py") and not shutil.which("cc"):
        pytest.skip("its peer needs a C compiler")
    printed = output_of(sys.executable, ROOT / script, *words, "--quick", folder=tmp_path)
    assert printed.startswith(NOTICE)
    if script in CHECKS:
        CHECKS[script](printed, tmp_path)


def test_the_docs_run_every_benchmark_that_has_a_check():
    assert set(CHECKS) <= {each.words[1] for each in COMMANDS if each.rule == "benchmark"}


def test_the_comparison_of_outputs_finds_what_an_earlier_release_lacks(tmp_path):
    needs_commit("197c79d")
    command = [sys.executable, ROOT / "benchmarks/outputs.py", "197c79d", "--only", "^simulate sir --until 50"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert ran.returncode == 1
    assert '+"code": "late_campaign"' in ran.stdout
    assert "a2/trajectory.csv" not in ran.stdout  # the numbers are the same
