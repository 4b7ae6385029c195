"""Alrawajeh, Allehiany, Raza, Abdelmohsen, Cheema, Rafiq and Mohsin (2022)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.comparison.verb import compare
from jaxpolio.models.loading import load_model
from jaxpolio.papers.figures import Printed, claim, erratum, five_digits, uncheckable
from jaxpolio.simulation.verb import simulate
from jaxpolio.stability.verb import analyze

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = "Alrawajeh et al. (2022), Bio-inspired computational methods for the polio virus epidemic model"
THEIRS = "nsfd-simultaneous"


def _printed_rk4_drift(state: np.ndarray, h: float) -> float:
    """How far one step of equation 13, with S for E in M₁ and the sign in K₄, moves the equilibrium."""
    A, beta, r, mu, v, b, v1, alpha = load_model("seiv").parameters.values()

    def stage(y: np.ndarray, onset_from: int = 1, sign: int = -1) -> np.ndarray:
        S, E, I, V = y
        dS = A + sign * beta * S * I - r * beta * S * E - (mu + v) * S
        dE = beta * S * (I + r * E) - (b + mu + v1) * E
        dI = (b + v1) * y[onset_from] - (mu + alpha) * I
        dV = v * S - mu * V
        return h * np.array([dS, dE, dI, dV])

    first = stage(state, onset_from=0)
    second = stage(state + first / 2)
    third = stage(state + second / 2)
    fourth = stage(state + third, sign=1)
    return float(np.abs(first + 2 * second + 2 * third + fourth).max() / 6 / h)


def _runs(**values: float) -> pd.DataFrame:
    return compare("seiv", set=values).runs.set_index(["scheme", "step"])


def _outcome(run: pd.Series) -> str:
    return "converges" if run["converged"] else "diverges"


def _table_1(guessed_r0: float) -> list[Printed]:
    free = analyze("seiv", set={"transmission": 1.002}).r0
    printed = analyze("seiv", set={"transmission": 0.002}).r0
    return [
        claim("Table 1", "R0 at β = 1.002", "below 1", free, free < 1),
        erratum(
            "Table 1",
            "R0 at β = 0.002",
            "above 1",
            printed,
            f"No endemic state exists there. We guess that 2.002 was meant, where R0 is {five_digits(guessed_r0)}.",
            printed < 1 < guessed_r0,
        ),
    ]


def _convergence() -> list[Printed]:
    usual = _runs()
    intense = _runs(transmission=20).loc[THEIRS, 100]
    crowded = _runs(S=1, E=1, I=1, V=1).loc["euler", 1]
    total = usual.loc[(THEIRS, 100), "largest_total"]

    def behaviour(where: str, scheme: str, step: float, printed: str) -> Printed:
        computed = _outcome(usual.loc[scheme, step])
        return claim(where, f"{scheme} at h = {step:g}", printed, computed, computed == printed)

    return [
        behaviour("Figure 3a", "euler", 0.01, "converges"),
        uncheckable(
            "Figure 3b",
            "euler at h = 1",
            "diverges",
            f"It depends on the initial state, which the text does not give. From (1, 1, 1, 1) it {_outcome(crowded)}.",
            _outcome(usual.loc["euler", 1]),
        ),
        behaviour("Figure 4a", "rk4", 0.01, "converges"),
        behaviour("Figure 4b", "rk4", 2, "diverges"),
        behaviour("Figure 5a", THEIRS, 0.01, "converges"),
        behaviour("Figure 5b", THEIRS, 100, "converges"),
        erratum(
            "Equations 14–17",
            "largest total at h = 100",
            "at most A/μ = 1",
            total,
            "The scheme takes gains at the old state and losses at the new, so it does not conserve people.",
            total > 1.01,
        ),
        erratum(
            "Theorem 5",
            f"{THEIRS} at h = 100, β = 20",
            "converges",
            _outcome(intense),
            f"Its step has spectral radius {five_digits(intense['spectral_radius'])} at the equilibrium.",
            intense["spectral_radius"] > 1 and not intense["converged"],
        ),
    ]


def _printed_schemes(endemic: np.ndarray) -> list[Printed]:
    moved = analyze("seiv", set={"vaccination": 0.001}).equilibria["I"].iloc[-1]
    drift = _printed_rk4_drift(endemic, 0.01)
    return [
        erratum(
            "Equations 9–17",
            "endemic I of the printed schemes",
            "the model's",
            moved,
            f"They print v₁ for v in the equations of S and V. The model's own I is {five_digits(endemic[2])}.",
            abs(moved / endemic[2] - 1) > 0.01,
        ),
        erratum(
            "Equation 13",
            "drift of the printed RK4 at the equilibrium",
            "0",
            drift,
            "M₁ has S for E, and K₄ has a wrong sign, so the equilibrium is no fixed point.",
            drift > 1e-3,
        ),
    ]


def figures() -> list[Printed]:
    guessed = analyze("seiv", set={"transmission": 2.002})
    endemic = guessed.equilibria.iloc[-1, 2:].to_numpy(float)
    return [
        *_table_1(guessed.r0),
        *_convergence(),
        *_printed_schemes(endemic),
        uncheckable("Table 1", "σ₁", "0.04", "It occurs in no equation."),
    ]


def drawings() -> dict[str, "Figure"]:
    from jaxpolio.papers.plots import lines_figure

    states = {
        preset.capitalize(): simulate("seiv", preset=preset, every=0.1).states for preset in ("disease-free", "endemic")
    }
    return {
        "figure-2": lines_figure(states, "Time (model units)", "Share of the population", "Alrawajeh et al., Figure 2"),
        "figures-3-6": compare("seiv", steps=[0.01, 1, 2, 100], scheme=f"euler,rk4,{THEIRS}").plot(),
    }
