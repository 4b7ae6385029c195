"""A case long after an outbreak: what is expected there keeps its relative accuracy, however small it is."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import codes_of, warns
from scipy.integrate import solve_ivp

import jaxpolio as jp

WEEKS = 7.0 * np.arange(1, 53)
COUNTS = np.array([18, 158, 427, 207, 50, 13, 4, 1] + [0] * 43 + [1])
CASES = {"week": range(1, 53), "cases": COUNTS}
POISSON = {"likelihood": "poisson"}
SIR = jp.Model(
    lambda t, y, p: {"infection": jp.Infection("S", "I", p.b * y.I / 1000), "recovery": jp.Flow("I", "R", p.g)},
    {"S": 999, "I": 1, "R": 0},
    {"b": 0.5, "g": 0.25},
    ["I"],
    campaign={"S": "R"},
    time_unit="day",
)
UNLIKELY = "can hardly give the count of 1 in the period that ends at week 52"

pytestmark = pytest.mark.filterwarnings("ignore:The model (can hardly give|does not fit)")


def exact(b, g=0.25, ends=WEEKS):
    """Each period's infections, and I at its end. SciPy solves for logarithms, a period at a time."""

    def slopes(_, y):
        susceptible, infected = np.exp(y[0]), np.exp(start + y[1])
        return [-b * infected / 1000, b * susceptible / 1000 - g, b * susceptible * np.exp(y[1]) / 1000]

    log_s, start, rows = np.log(999), 0.0, []
    for length in np.diff(ends, prepend=0):
        log_s, growth, infections = solve_ivp(slopes, (0, length), [log_s, 0, 0], "DOP853", rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
        rows.append((infections * np.exp(start), np.exp(start + growth)))
        start += growth
    return np.transpose(rows)


def exact_log_likelihood(b, counts=COUNTS, g=0.25, ends=WEEKS):
    return scipy.stats.poisson.logpmf(counts, exact(b, g, ends)[0]).sum()


def test_the_maximum_is_right_and_names_the_late_case():
    with pytest.warns(jp.JaxpolioWarning) as caught:
        fit = jp.fit(SIR, CASES, free=["b"], starts=4, **POISSON)
    assert any(UNLIKELY in str(each.message) for each in caught)
    b = fit.estimates["value"]["b"]
    assert (round(b, 4), round(fit.log_likelihood, 2), fit.converged) == (0.5985, -76.01, True)
    assert fit.log_likelihood == pytest.approx(exact_log_likelihood(b), abs=1e-4)
    np.testing.assert_allclose(fit.periods["expected"], exact(b)[0], rtol=1e-5)


def test_the_posterior_agrees_with_quadrature():
    posterior = jp.fit(SIR, CASES, prior={"b": "uniform(0.3,0.8)"}, **POISSON)
    grid = np.linspace(0.575, 0.625, 11)
    densities = np.exp([exact_log_likelihood(b) for b in grid])
    assert posterior.converged
    assert posterior.draws["b"].mean() == pytest.approx(grid @ densities / densities.sum(), abs=2e-4)
    assert posterior.estimates.loc["b", ["low", "high"]].tolist() == pytest.approx([0.5897, 0.6073], abs=5e-4)
    assert posterior.log_evidence == pytest.approx(np.log(densities.sum() * 0.005 / 0.5), abs=0.05)
    assert "unlikely_count" in codes_of(posterior)


def test_what_a_posterior_expects_after_the_last_case_is_accurate_too():
    cases = CASES | {"cases": np.append(COUNTS[:-1], 0)}
    posterior = jp.fit(SIR, cases, prior={"b": "uniform(0.3,0.8)"}, draws=400, **POISSON)
    late = exact(posterior.draws["b"].median())[0][20:]
    np.testing.assert_allclose(posterior.periods["expected"][20:], late, rtol=0.02)


def test_a_compartment_that_is_read_late_is_accurate():
    ends = np.array([10.0, 20, 400])
    levels = exact(0.6, ends=ends)[1]
    options = {"observe": "I", "likelihood": "lognormal", "set": {"b": 0.6, "dispersion": 0.01}}
    posterior = jp.fit(
        SIR,
        {"start": [0, 10, 20], "end": ends, "unit": ["day"] * 3, "level": levels},
        prior={"g": "uniform(0.2,0.3)"},
        draws=400,
        **options,
    )
    assert posterior.estimates["value"]["g"] == pytest.approx(0.25, abs=2e-5)


@functools.partial(jax.jit, static_argnums=2)
def pure_log_likelihood(values, counts, how):
    return jp.log_likelihood(SIR, values, times=WEEKS, counts=counts, **POISSON, **dict(how))


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("how", [{"dt": 0.1}, {"dt": 0.1, "kernel": "xla"}, pytest.param({}, marks=pytest.mark.slow)])
def test_one_late_case_in_simulated_outbreaks(how, float64):
    random = np.random.default_rng(25)
    for _ in range(8):
        g = random.uniform(0.1, 0.25)
        b = g * random.uniform(1.5, 2.5)
        counts = random.poisson(exact(b, g)[0])
        counts[random.integers(35, 52)] += 1
        with jax.enable_x64(float64):
            ours = float(pure_log_likelihood({"b": b, "g": g}, counts, tuple(how.items())))
        assert ours == pytest.approx(exact_log_likelihood(b, counts, g), abs=1e-5 if float64 else 0.01)


def test_one_late_case_in_simulated_outbreaks_leaves_the_maximum_accurate():
    random = np.random.default_rng(26)
    for _ in range(4):
        counts = random.poisson(exact(random.uniform(0.4, 1.2))[0])
        counts[random.integers(35, 52)] += 1
        fit = jp.fit(SIR, CASES | {"cases": counts}, free=["b"], starts=4, **POISSON)
        assert fit.log_likelihood == pytest.approx(exact_log_likelihood(fit.estimates["value"]["b"], counts), abs=1e-4)


def test_the_gradient_feels_the_late_case(x64):
    slope = jax.grad(lambda b: pure_log_likelihood({"b": b}, COUNTS, (("dt", 0.1),)))(0.6)
    assert slope == pytest.approx((exact_log_likelihood(0.6001) - exact_log_likelihood(0.5999)) / 2e-4, rel=1e-4)


def test_float32_gives_the_right_number_or_a_warning_below_its_range():
    ends, counts = 7.0 * np.arange(1, 157), np.concatenate([COUNTS[:8], np.zeros(147), [1]])

    def log_likelihood(b):
        return jp.log_likelihood(SIR, {"b": b}, times=ends, counts=counts, dt=0.1, **POISSON)

    found = log_likelihood(0.6)
    assert (found.dtype, float(found)) == (np.float32, pytest.approx(exact_log_likelihood(0.6, counts, ends=ends)))
    with warns("long_silence_in_float32", time=1092, silence=1036):
        jax.eval_shape(log_likelihood, 0.6)


@pytest.mark.parametrize("observe", ["I", "infection"])
def test_a_traced_call_below_the_range_of_float32_gives_no_finite_value_or_direction(observe):
    ends, counts = 7.0 * np.arange(1, 101), np.concatenate([COUNTS[:8], np.zeros(91), [1]])

    def log_likelihood(b, counts):
        return jp.log_likelihood(SIR, {"b": b}, times=ends, counts=counts, observe=observe, dt=0.25, **POISSON)

    assert exact(0.6, ends=ends)[1, -1] < 1e-45
    assert jax.jit(jax.value_and_grad(log_likelihood))(0.6, counts) == (-np.inf, 0)


def test_masked_counts_an_infinite_dispersion_and_shapes(x64):
    def log_likelihood(counts=COUNTS[:2], likelihood="poisson", **values):
        return jp.log_likelihood(SIR, values, times=WEEKS[:2], counts=counts, dt=0.1, likelihood=likelihood)

    terms = scipy.stats.poisson.logpmf(COUNTS[:2], exact(0.5)[0][:2])
    assert log_likelihood(np.ma.array([999, COUNTS[1]], mask=[1, 0])) == pytest.approx(terms[1])
    assert log_likelihood(likelihood="negative-binomial", dispersion=np.inf) == pytest.approx(terms.sum())
    with pytest.raises(jp.InputError, match=r"reporting has shape \(2, 1\)"):
        log_likelihood(reporting=np.ones((2, 1)))


def test_a_count_below_the_range_of_float64_is_named(x64):
    cases = {"start": [0, 7, 14, 21, 28, 9000], "end": [7, 14, 21, 28, 9000, 9007], "cases": [*COUNTS[:4], 0, 1]}
    words = "count of 1 in the period that ends at .*9007.*too low for a float"
    with pytest.raises(jp.ComputationError, match=words):
        jp.fit(SIR, cases, prior={"b": "uniform(0.5,0.7)"}, draws=400, **POISSON)
    with warns("likelihood_underflow", time=9007):
        jp.log_likelihood(SIR, {"b": 0.6}, times=cases["end"], counts=cases["cases"], dt=0.5, **POISSON)


@pytest.mark.parametrize(
    ("options", "week", "cause"),
    [
        ({"set": {"I": 0}}, 1, "Nobody is infected"),
        ({"campaign": {100: 1}}, 52, "infection flows from S, which is empty"),
        ({"set": {"b": "steps(0:0.6, 200:0)"}}, 52, "The rate of infection is 0"),
        ({"set": {"reporting": "steps(0:1, 200:0)"}}, 52, "Its reporting is 0"),
    ],
)
def test_a_count_that_is_impossible_is_named_with_its_cause(options, week, cause):
    words = f"cannot give the count of {COUNTS[week - 1]} in the period that ends at week {week} .*{cause}"
    with pytest.raises(jp.ComputationError, match=words):
        jp.fit(SIR, CASES, prior={"g": "uniform(0.2,0.3)"}, draws=400, **POISSON, **options)


def test_a_maximum_with_an_impossible_count_has_not_converged():
    with pytest.warns(jp.JaxpolioWarning, match="cannot give the count of 1 .* week 52 .* S, which is empty"):
        fit = jp.fit(SIR, CASES, free=["b"], campaign={100: 1}, starts=4, **POISSON)
    assert (fit.converged, fit.log_likelihood) == (False, -np.inf)


def test_long_steps_that_spoil_a_late_count_are_a_warning():
    with pytest.warns(jp.JaxpolioWarning) as caught:
        jp.fit(
            SIR, CASES, prior={"b": "uniform(0.55,0.65)"}, draws=400, dt=0.01, scheme="euler", tolerance=0.02, **POISSON
        )
    assert any(each.message.diagnostic.code == "inaccurate_expected_counts" for each in caught)


def test_a_filter_keeps_a_tiny_concentration():
    def flows(t, y, p):
        return {"decay": jp.Flow("W", None, p.rate), "nothing": jp.Flow("A", None, 0 * p.rate)}

    model = jp.Model(flows, {"W": 100, "A": 1}, {"rate": 50}, continuous=["W"], time_unit="day")
    cases = {"day": [1, 2, 3], "cases": [0, 0, 1]}
    found = jp.particle_filter(model, cases, observe="decay", particles=16, dt=1, **POISSON)
    means = 100 * np.exp(-50.0 * np.arange(3)) * -np.expm1(-50)
    assert found.log_likelihood == pytest.approx(scipy.stats.poisson.logpmf(cases["cases"], means).sum())


def test_the_stochastic_model_says_that_the_infection_had_died_out():
    words = "week 52 .*died out"
    with pytest.warns(jp.JaxpolioWarning, match=words):
        jp.particle_filter(SIR, CASES, set={"b": 0.6, "I": 3}, particles=2000, dt=0.25, **POISSON)


@pytest.mark.slow
def test_a_stochastic_fit_names_the_count_that_no_filter_passes():
    with pytest.raises(jp.ComputationError, match="week 52 .*died out"):
        jp.fit(SIR, CASES, prior={"b": "uniform(0.5,0.7)"}, stochastic=True, particles=64, dt=0.5, **POISSON)


@pytest.mark.parametrize(
    ("values", "counts", "words"),
    [
        ({}, [-1, 5], r"counts\[0\] is -1"),
        ({}, [1, np.inf], r"counts\[1\] is inf"),
        ({"reporting": -0.5}, [1, 5], "reporting is -0.5"),
        ({"dispersion": 0}, [1, 5], "dispersion is 0"),
    ],
)
def test_numbers_out_of_range_are_an_error_or_nan_if_traced(values, counts, words):
    def log_likelihood(values, counts):
        return jp.log_likelihood(SIR, values, times=[1, 2], counts=counts, dt=0.5)

    with pytest.raises(jp.InputError, match=words):
        log_likelihood({"dispersion": 3} | values, counts)
    assert np.isnan(jax.jit(log_likelihood)({"dispersion": 3} | values, np.array(counts, float)))


def test_a_normal_measurement_may_be_negative():
    found = jp.log_likelihood(SIR, {"dispersion": 2}, times=[7], counts=[-1], dt=0.1, likelihood="normal")
    assert found == pytest.approx(scipy.stats.norm.logpdf(-1, exact(0.5, ends=[7])[0, 0], 2), rel=1e-5)


def test_among_groups_the_error_names_the_one_with_the_impossible_count():
    cases = {"place": ["A"] * 52 + ["B"] * 52, "week": [*range(1, 53)] * 2, "cases": [*COUNTS[:-1], 0, *COUNTS]}
    with pytest.raises(jp.ComputationError, match="For place = B: .* week 52"):
        jp.fit(SIR, cases, by="place", prior={"b": "uniform(0.5,0.7)"}, campaign={100: 1}, draws=400, **POISSON)
