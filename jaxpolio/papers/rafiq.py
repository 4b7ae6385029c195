"""Rafiq, Shahid, Ahmed, Shaikh, Asif and Ahmad (2020). Our copy lacks its parameter tables, so we use `counts`."""

from typing import TYPE_CHECKING

from jaxpolio.comparison.verb import compare
from jaxpolio.papers.figures import Printed, claim, erratum, five_digits, uncheckable
from jaxpolio.stability.verb import analyze

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "Rafiq et al. (2020), An efficient numerical method for the solution of the polio virus (poliomyelitis) "
    "epidemic model with the role of vaccination"
)


def _threshold() -> list[Printed]:
    analysis = analyze("seiv", preset="counts")
    assert analysis.shares is not None  # infection begins in E alone, so R0 is a sum of parts
    parts = analysis.shares["part"]
    verdict = analysis.equilibria["verdict"].iloc[-1]
    return [
        claim(
            "Section 4",
            "R through E and through I",
            "add up to R",
            " + ".join(map(five_digits, parts)),
            abs(parts.sum() - analysis.r0) < 1e-12,
        ),
        claim("Section 3", "the endemic state for R > 1", "stable", verdict, verdict == "stable" and analysis.r0 > 1),
    ]


def _schemes() -> list[Printed]:
    runs = compare("seiv", preset="counts").runs.set_index(["scheme", "step"])
    theirs = runs.loc["nsfd"]
    sound = theirs["positive"] & theirs["converged"]
    classical = runs.loc[(["euler", "rk4"], [10, 100, 1000]), "converged"]
    proposed = runs.loc[("nsfd", 100), "spectral_radius"]
    proved = runs.loc[("nsfd-simultaneous", 100), "spectral_radius"]
    return [
        claim(
            "Table 3", "nsfd positive and convergent", "at every step", f"at {sound.sum()} of {len(sound)}", sound.all()
        ),
        claim(
            "Table 3",
            "euler and rk4 at long steps",
            "diverge",
            f"{len(classical) - classical.sum()} of {len(classical)} do",
            not classical.any(),
        ),
        erratum(
            "Convergence proof",
            "spectral radius of nsfd at h = 100",
            "that of another scheme",
            proposed,
            f"The proof differentiates the simultaneous scheme, whose radius is {five_digits(proved)}, and not "
            "equations 5–8.",
            abs(proposed - proved) > 0.01,
        ),
    ]


def figures() -> list[Printed]:
    return [
        *_threshold(),
        *_schemes(),
        uncheckable(
            "Tables 1–3",
            "parameters, equilibria and step lengths",
            "not in our copy",
            "The text that we have lacks these values. The rows above use our own preset `counts`.",
        ),
    ]


def drawings() -> dict[str, "Figure"]:
    return {"figures-2-3": compare("seiv", preset="counts", steps=[0.1, 1, 10, 100], scheme="euler,rk4,nsfd").plot()}
