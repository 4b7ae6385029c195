import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, DECAY, warns

import jaxpolio as jp

# The papers' closed forms, with the parameters in each model's order.
CLOSED_FORMS = {
    "sir": lambda beta, gamma, M, B, V, N: beta * B * (1 - V) / (M * N * (gamma + M)),
    "seiv": lambda A, beta, r, mu, v, b, v1, alpha: (
        beta * A * (b + v1 + r * (mu + alpha)) / ((mu + v) * (mu + alpha) * (b + mu + v1))
    ),
    "seiv-logistic": lambda r, K, beta1, beta2, alpha, gamma, mu: (
        (beta1 * mu + beta2 * gamma) * K * jnp.maximum(r - alpha, 0) / (r * mu * (gamma + mu))
    ),
    "seiv-immigration": lambda pi, L, rho, theta, gamma, beta, c, alpha, mu, delta: (
        beta
        * c
        * ((1 - rho) * pi + (1 - theta) * L)
        * mu
        / ((gamma + mu) * (pi + L))
        * (1 + alpha / (mu + delta))
        / (alpha + mu)
    ),
}
# Computed independently: R0, and the stable equilibrium where it is known.
RIGHT = {
    ("sir", "unvaccinated"): (0.765308, None),
    ("sir", "vaccinated"): (0.0264556, None),
    ("sir", "printed-unvaccinated"): (2.81467e-4, None),
    ("sir", "printed-vaccinated"): (9.72988e-6, None),
    ("seiv", "endemic"): (1.494998, [0.304044, 0.118167, 0.212894, 0.364853]),
    ("seiv", "disease-free"): (0.748246, [0.454545, 0, 0, 0.545455]),
    ("seiv", "counts"): (1.711882, [531.0476, 296.8220, 243.1242, 637.2571]),
    ("seiv-logistic", "endemic"): (18.80507, [26588.58, 16635.25, 1871465.35, 1994143.48]),
    ("seiv-logistic", "disease-free"): (0.167989, [6666.67, 0, 0, 333333.33]),
    ("seiv-logistic", "endemic-swapped"): (24.94493, [20044.15, 12714.06, 1430332.00, 1503311.26]),
    ("seiv-immigration", "low"): (0.204545, [2000, 0, 0, 2000]),
    ("seiv-immigration", "moderate"): (0.136364, None),
    ("seiv-immigration", "high"): (0.068182, None),
}


@pytest.mark.parametrize(("name", "preset"), RIGHT)
def test_r0_and_the_stable_equilibrium_match_independent_values(name, preset):
    result, (r0, state) = jp.analyze(name, preset=preset), RIGHT[name, preset]
    stable = result.equilibria.query("verdict == 'stable'")
    assert result.r0 == pytest.approx(r0, rel=4e-6)
    assert list(stable["kind"]) == ["endemic" if r0 > 1 else "disease-free"]
    if state:
        np.testing.assert_allclose(stable.iloc[0, 2:].astype(float), state, rtol=5e-6)
    for each in result.to_dict()["equilibria"]:
        assert all(value > 0 for value in each["routh_hurwitz"].values()) == each["stable"]


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_r0_and_its_gradient_equal_the_closed_form_on_random_parameters(x64, name):
    model, random = jp.load_model(name), np.random.default_rng(1)
    table = {key: value * 10 ** random.uniform(-1.5, 1.5, 200) for key, value in model.parameters.items()}
    table |= {key: random.random(200) for key in table if "coverage" in key or key == "exposed_infectiousness"}
    ours = jax.jit(jax.vmap(jax.value_and_grad(lambda values: jp.r0(model, values))))(table)
    right = jax.jit(jax.vmap(jax.value_and_grad(lambda values: CLOSED_FORMS[name](*(values[key] for key in table)))))(
        table
    )
    np.testing.assert_allclose(ours[0], right[0], rtol=1e-10)
    for key, values in table.items():
        assert (
            np.abs(ours[1][key] - right[1][key]) * values
            <= 1e-9 * right[0] * (1 + np.abs(right[1][key] * values) / (right[0] + 1e-300)) + 1e-12
        ).all(), key
    result = jp.ensemble(model, table=table, outcomes=["r0"], scheme="nsfd", dt=1e-9, until=1e-9)
    np.testing.assert_allclose(result.members["r0"], right[0], rtol=1e-10)
    assert result.to_dict()["outcomes"]["r0"]["share_above_1"] == np.mean(np.asarray(right[0]) > 1)


def test_elasticities_shares_and_the_threshold_of_seiv():
    result = jp.analyze("seiv", threshold="vaccination")
    right = [1, 1, 0.217236, -1.594040, -0.545455, 0.139497, 0.000155, -0.000157]
    np.testing.assert_allclose(
        result.sensitivity["elasticity"][list(jp.load_model("seiv").parameters)], right, atol=6e-7
    )
    assert result.sensitivity.index[0] == "mortality"
    assert result.threshold["value"] == pytest.approx(1.144498, abs=6e-7)
    assert result.shares["part"]["E"] == pytest.approx(2.002 * 0.5 * 0.5 / (1.1 * 1.401))
    assert result.effective.iloc[0] == pytest.approx(result.r0 * 0.5 / (0.5 / 1.1))
    assert result.effective.iloc[-1] == pytest.approx(1, abs=1e-4)


def test_derivatives_and_elasticities_of_the_logistic_model():
    table = jp.analyze("seiv-logistic", preset="disease-free").sensitivity
    order = ["growth", "capacity", "vaccination", "progression", "exposed_transmission", "transmission", "mortality"]
    derivatives = [0.139991, 1.67989e-5, -0.419974, -0.00262451, 13227.5, 1653439, -41.6693]
    elasticities = [0.5, 1, -0.5, -0.00781152, 0.0157480, 0.984252, -0.992188]
    np.testing.assert_allclose(table.loc[order, ["derivative", "elasticity"]].T, [derivatives, elasticities], rtol=5e-6)
    assert list(table.index[:3]) == ["capacity", "mortality", "transmission"]


@pytest.mark.parametrize("vaccination", [0.6, 0.9])
def test_r0_is_0_where_vaccination_outruns_growth(vaccination):
    assert jp.analyze("seiv-logistic", set={"vaccination": vaccination}).r0 == 0


def test_a_closed_population_keeps_its_totals():
    result = jp.analyze(CLOSED_SIR, threshold="transmission")
    assert (result.r0, result.threshold["value"]) == (pytest.approx(5), pytest.approx(0.1))
    assert result.equilibria.to_numpy().tolist() == [["disease-free", "unstable", 1000, 0, 0]]
    assert "No endemic equilibrium was found" in repr(result)
    np.testing.assert_allclose(result.effective, jp.simulate(CLOSED_SIR).states["S"] / 200)
    assert jp.analyze(CLOSED_SIR.replace(S=599, R=400)).r0 == pytest.approx(3)
    verdicts = [
        jp.analyze(CLOSED_SIR.replace(transmission=beta)).equilibria["verdict"].tolist() for beta in (0.05, 0.1)
    ]
    assert verdicts == [["stable"], ["marginal"]]


def test_no_threshold_is_reported_as_none(cli):
    assert cli("analyze seiv-immigration --threshold coverage --json").json["threshold"]["value"] is None


def test_host_and_vector_give_the_geometric_mean(x64):
    def flows(t, y, p):
        return {
            "bite": jp.Infection("S", "I", p.a * y.W),
            "meal": jp.Infection("M", "W", p.b * y.I),
            "recovery": jp.Flow("I", "S", 0.1),
            "turnover": jp.Flow("W", "M", 0.2),
        }

    model = jp.Model(flows, {"S": 99, "I": 1, "M": 1e9 - 5, "W": 5}, {"a": 1e-7, "b": 1e-4}, ["I", "W"])
    result, r0 = jp.analyze(model), (1e-5 * 1e5 / 0.02) ** 0.5
    assert (result.r0, result.shares) == (pytest.approx(r0, rel=1e-12), None)
    np.testing.assert_allclose(result.sensitivity["elasticity"], 0.5, rtol=1e-10)
    assert result.equilibria["I"].iloc[-1] == pytest.approx(100 * (r0**2 - 1) / (r0**2 + 1e-2 / 0.2), rel=1e-9)
    assert jax.hessian(lambda a: jp.r0(model, {"a": a}))(1e-7) == pytest.approx(-r0 / 4e-14, rel=1e-6)


def test_a_repeated_eigenvalue_gives_r0_and_finite_derivatives():
    def flows(t, y, p):
        infections = {f"infection{n}": jp.Infection(f"S{n}", f"I{n}", p[f"beta{n}"] * y[f"I{n}"]) for n in "12"}
        return infections | {f"recovery{n}": jp.Flow(f"I{n}", f"S{n}", 1) for n in "12"}

    model = jp.Model(flows, {"S1": 1, "I1": 0, "S2": 1, "I2": 0}, {"beta1": 2, "beta2": 2}, ["I1", "I2"])
    with warns("r0_repeated_eigenvalue"):
        result = jp.analyze(model)
    assert [result.r0, *result.sensitivity["derivative"]] == pytest.approx([2, 0.5, 0.5])
    assert sorted(map(tuple, result.equilibria[["I1", "I2"]].round(9).to_numpy())) == [
        (0, 0),
        (0, 0.5),
        (0.5, 0),
        (0.5, 0.5),
    ]


def test_a_backward_bifurcation_has_two_endemic_states_below_the_threshold():
    def flows(t, y, p):
        return {
            "infection": jp.Infection("S", "I", p.beta * y.I / 1e9 * (1 + 5e-9 * y.I)),
            "recovery": jp.Flow("I", "S", 1),
        }

    result = jp.analyze(jp.Model(flows, {"S": 1e9, "I": 0}, {"beta": 0.8}, ["I"]), sweep="beta=0.4:1.2")
    np.testing.assert_allclose(result.equilibria["I"] / 1e9, [0, *sorted(np.roots([-4, 3.2, -0.2]))], rtol=1e-9)
    assert list(result.equilibria["verdict"]) == ["stable", "unstable", "stable"]
    counts = result.sweep.groupby("beta").size()
    assert (counts == np.select([counts.index < 5 / 9, counts.index < 0.9999], [1, 3], 2)).all()
    assert len(result.plot().axes) == 2


def test_an_infectious_compartment_that_is_not_listed_gets_a_warning():
    def flows(t, y, p):
        return {"infection": jp.Infection("S", "E", y.I), "onset": jp.Flow("E", "I", 1), "end": jp.Flow("I", "S", 1)}

    with warns("infectious_not_listed", "continuum_of_equilibria", compartment="I"):
        jp.analyze(jp.Model(flows, {"S": 3, "E": 0, "I": 0}, infected=["E"]))


def test_a_population_that_never_settles_has_no_r0():
    with warns("r0_undefined") as found:
        assert jp.analyze("sir", set={"mortality": 0}).to_dict()["r0"] is None
    assert "never settles" in found[0].message


def test_gradients_at_a_boundary_are_finite(x64):
    def infections(values):
        return jp.solve(CLOSED_SIR, values, times=[10], dt=0.1, scheme="nsfd2").flows["infection"][0]

    slopes = jax.grad(infections)({"transmission": 0.5, "recovery": 0.0, "I": 0.0, "S": 999.0})
    assert slopes["transmission"] == 0
    assert np.isfinite(list(slopes.values())).all()
    table = jp.simulate(CLOSED_SIR.replace(I=0), until=50, sensitivity=True).sensitivity
    row = table.query("compartment == 'I' and name == 'I'")
    np.testing.assert_allclose(row["derivative"], np.exp(0.4 * row["time"]), rtol=1e-6)
    assert np.isfinite(table["derivative"]).all()


@pytest.mark.slow
def test_trajectory_derivatives_match_diffrax_and_finite_differences(x64):
    model = jp.load_model("seiv")

    def theirs(parameters):
        term, control = diffrax.ODETerm(model.vector_field), diffrax.PIDController(1e-10, 1e-10)
        end = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            5,
            0.1,
            model.initial,
            parameters,
            stepsize_controller=control,
            adjoint=diffrax.ForwardMode(),
        )
        return end.ys["I"][0]

    def ours(parameters):
        return jp.solve(model, parameters, times=[5], dt=0.004).states["I"][0]

    result = jp.simulate(model, until=5, sensitivity=True)
    table = result.sensitivity.query("time == 5 and compartment == 'I'").set_index("name")
    reverse, reference = jax.grad(ours)(model.parameters), jax.jit(jax.jacfwd(theirs))(model.parameters)
    for name, value in model.parameters.items():
        difference = (ours({name: value + 1e-6}) - ours({name: value - 1e-6})) / 2e-6
        np.testing.assert_allclose([table["derivative"][name], reverse[name], difference], reference[name], rtol=1e-6)
    assert table["elasticity"]["progression"] == pytest.approx(
        float(reference["progression"]) * 0.9 / 0.25589475, rel=1e-6
    )
    assert len(result.plot().axes) == 4


def test_the_spectral_radius_of_each_step_map_is_its_stability_function():
    runs = jp.compare(DECAY, steps=[1]).runs.set_index("scheme")
    assert runs["spectral_radius"][["euler", "rk4", "nsfd"]].tolist() == pytest.approx([2, 1.375, 0.25])
    assert runs["positive"].to_dict() == {name: name.startswith("nsfd") for name in runs.index}


def test_r0_in_float32_is_right_or_nan_when_fast_flows_go_round():
    def flows(t, y, p):
        cycle = {"in": jp.Flow("S", "V", p.rate), "out": jp.Flow("V", "S", p.rate), "birth": jp.Inflow("S", 0.04)}
        ends = {"infection": jp.Infection("S", "I", 5e-4 * y.I), "recovery": jp.Flow("I", "V", 0.1)}
        return cycle | ends | {name + "_death": jp.Flow(name, None, 4e-5) for name in "SV"}

    model, rates = jp.Model(flows, {"S": 600, "I": 1, "V": 0}, {"rate": 1}, ["I"]), np.array([1e-3, 1])
    right = 5 * (rates + 4e-5) / (2 * rates + 4e-5)
    np.testing.assert_allclose(
        jax.vmap(lambda rate: jp.r0(model, {"rate": rate}))(rates), [right[0], np.nan], rtol=2e-4
    )
    result = jp.ensemble(model, table={"rate": rates}, until=1, precision="float32", outcomes=["r0"])
    np.testing.assert_allclose(result.members["r0"], right, rtol=1e-6)


def test_a_rate_that_was_multiplied_by_its_source_gets_a_warning():
    def flows(t, y, p):
        return {"infection": jp.Infection("S", "I", y.S * y.I / 100), "recovery": jp.Flow("I", "S", 1)}

    with warns("rate_includes_source", flow="infection", compartment="S"):
        jp.analyze(jp.Model(flows, {"S": 99, "I": 1}, infected=["I"]))
