"""An infection is said to persist below the threshold only where an endemic equilibrium is stable."""

import numpy as np
import pytest

import jaxpolio as jp

TREATMENT = jp.Model(
    lambda t, y, p: {
        "birth": jp.Inflow("S", 16),
        "death": jp.Flow("S", None, 0.12),
        "infection": jp.Infection("S", "I", p.beta * y.I / (1 + 0.001 * y.I)),
        "removal": jp.Flow("I", None, 0.44),
        "treatment": jp.Flow("I", None, p.alpha / (p.omega + y.I)),
    },
    {"S": 100, "I": 10},
    {"beta": 0.01, "alpha": 4.9, "omega": 5},
    ["I"],
)


def growth_at_upper_equilibrium(alpha, omega):
    """The largest real part of the Jacobian's eigenvalues, with S = 16 (1 + 0.001 I) / (0.12 + 0.01012 I)."""
    I = np.roots(np.polysub(np.polymul([0.44, 0.44 * omega + alpha], [0.01012, 0.12]), [0.16, 0.16 * omega])).max()
    force, S = 0.01 * I / (1 + 0.001 * I), 16 * (1 + 0.001 * I) / (0.12 + 0.01012 * I)
    slope = 0.01 * S / (1 + 0.001 * I) ** 2
    jacobian = [[-0.12 - force, -slope], [force, slope - 0.44 - alpha * omega / (omega + I) ** 2]]
    return np.linalg.eigvals(jacobian).real.max()


def test_unstable_endemic_equilibria_are_no_persistence():
    result = jp.analyze(TREATMENT, threshold="alpha")
    assert growth_at_upper_equilibrium(4.9, 5) > 0
    assert result.equilibria["verdict"].tolist() == ["stable", "unstable", "unstable"]
    assert [each.data["stable"] for each in result.diagnostics if each.code == "endemic_below_threshold"] == [False]
    assert "already established can persist" not in " ".join(repr(result).split())
    for low, high in result.threshold["persists"]:
        assert growth_at_upper_equilibrium((low + high) / 2, 5) < 0


def test_the_stable_range_between_a_hopf_point_and_a_fold_is_found():
    threshold = jp.analyze(TREATMENT.replace(omega=7), threshold="alpha").threshold
    assert (threshold["values"], threshold["folds"]) == ([pytest.approx(6.253333)], [pytest.approx(6.321362)])
    assert threshold["persists"] == [pytest.approx((6.318926, 6.321362))]
    assert growth_at_upper_equilibrium(6.3189, 7) > 0 > growth_at_upper_equilibrium(6.3190, 7)


def test_an_equilibrium_at_the_seasons_mean_is_no_persistence():
    model = TREATMENT.replace(omega=7, alpha=6.32, beta=jp.seasonal(0.01, 0.9, 0, 50))
    result = jp.analyze(model, threshold="alpha")
    assert result.threshold["persists"] == []
    assert "can persist" not in " ".join(repr(result).split())


@pytest.mark.slow
def test_the_report_does_not_say_that_an_unstable_infection_persists():
    findings = " ".join(jp.write_report(TREATMENT, until=50).findings)
    assert "persist" not in findings
    assert f"on average {1 / (0.44 + 4.9 / 5):.1f} units of time in I" in findings  # with nobody else infected


@pytest.mark.slow
def test_the_report_says_that_a_stable_infection_persists_also_where_values_vary():
    assert growth_at_upper_equilibrium(4.5, 5) < 0
    report = jp.write_report(TREATMENT, set={"alpha": 4.5}, vary={"alpha": "0.2%"}, members=16, until=50)
    assert "already established can persist" in " ".join(report.findings)
