"""Runs a script of examples/, and checks what it prints, whichever test comes upon it."""

import re
import runpy
from pathlib import Path

import jax
import pytest

import jaxpolio as jp


def _optax_loop(printed):
    assert re.findall(r"= ([\d.]+)", printed) == ["0.1429", "0.1667"]


def _school_posterior(printed):
    means = [float(each) for each in re.findall(r"mean ([\d.]+)", printed)]
    assert means == pytest.approx([1.74, 0.54, 3.21], rel=0.025)


def _tajikistan_gone(printed):
    short, *_, long, poor, _, good = map(int, re.findall(r"95% after (\d+)", printed))
    assert short < good < long == pytest.approx(poor, abs=4)


CHECKS = {"optax_loop": _optax_loop, "school_posterior": _school_posterior, "tajikistan_gone": _tajikistan_gone}
# For those that take minutes: a verb, and the options that are laid over each call of it.
REDUCED = {"tajikistan_gone": ("forecast", {"dt": 3.5, "particles": 64})}


def run_example(words, capsys):
    """The words are those after `python`. Gives what it printed, and its standard error."""
    name = Path(words[0]).stem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", list(words))
        if name in REDUCED:
            verb, smaller = REDUCED[name]
            call = getattr(jp, verb)
            patch.setattr(jp, verb, lambda *given, **options: call(*given, **options | smaller))
        had_x64 = jax.config.jax_enable_x64
        try:
            runpy.run_path(words[0], run_name="__main__")
        finally:
            jax.config.update("jax_enable_x64", had_x64)
    out, err = capsys.readouterr()
    if name in CHECKS:
        CHECKS[name](out)
    return out, err
