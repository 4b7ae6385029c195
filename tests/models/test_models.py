import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, MODEL_FILE, seiv_slopes

import jaxpolio as jp

# Computed independently, with SciPy.
TRAJECTORIES = [
    ("sir", "unvaccinated", 29, 29 / 28, [1853.5273, 41.2125, 824.2602], 5e-5),
    ("sir", "vaccinated", 29, 29 / 28, [932.9168, 1.7704, 1784.3128], 5e-5),
    ("sir", "printed-unvaccinated", 29, 29 / 28, [779.8439, 16.8842, 726.0756], 5e-5),
    ("sir", "printed-vaccinated", 29, 29 / 28, [875.0316, 1.6881, 646.0841], 5e-5),
    ("seiv", "endemic", 5, 0.01, [0.28457667, 0.13335978, 0.25589475, 0.32612038], 5e-9),
    ("seiv-immigration", "low", 5, 0.01, [1956.3943, 13.0326, 6.2085, 1790.5244], 5e-5),
    ("seiv-immigration", "moderate", 5, 0.01, [1308.6056, 9.8332, 5.2426, 2443.6457], 5e-5),
    ("seiv-immigration", "high", 5, 0.01, [660.1442, 7.3064, 4.4331, 3096.4836], 5e-5),
]


@pytest.mark.parametrize(("name", "preset", "until", "dt", "state", "rounding"), TRAJECTORIES)
def test_trajectories_match_independent_values(x64, name, preset, until, dt, state, rounding):
    simulated = jp.simulate(name, preset=preset, until=until, dt=dt).states.iloc[-1]
    solved = jp.solve(jp.load_model(name, preset), times=[until], dt=dt).states
    np.testing.assert_allclose(simulated, state, atol=rounding, rtol=0)
    np.testing.assert_allclose(np.ravel(list(solved.values())), state, atol=rounding, rtol=0)


def test_the_vector_field_is_the_papers_equations(x64):
    model, state = jp.load_model("seiv"), {"S": 0.3, "E": 0.4, "I": 0.7, "V": 0.2}
    expected = seiv_slopes(list(state.values()), *(model.parameters | {"transmission": 3.0}).values())
    np.testing.assert_allclose(list(model.vector_field(0, state, {"transmission": 3}).values()), expected)


def test_replace_leaves_the_first_model_alone():
    changed = CLOSED_SIR.replace(transmission="steps(0:1, 5:2)", I=7).replace(**{"transmission.1": 3})
    assert (changed.parameters["transmission"], changed.initial["I"]) == (jp.steps({0: 1, 5: 3}), 7)
    assert (CLOSED_SIR.parameters["transmission"], CLOSED_SIR.initial["I"]) == (0.5, 1)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (lambda t, y, p: jp.Flow("S", "X", 1), "Unknown compartment 'X'.*`initial`"),
        (lambda t, y, p: jp.Flow("S", "I", y.Q), "Unknown compartment 'Q'"),
        (lambda t, y, p: jp.Flow("S", "I", p.rat), "Did you mean 'rate'"),
        (lambda t, y, p: jp.Flow("S", "I", 1 if t > 3 else 0), "line .*jnp.where"),
        (lambda t, y, p: jp.Flow("S", "I", np.exp(t)), "jax.numpy"),
        (lambda t, y, p: jp.Flow("S", "I", jnp.ones(2)), "one number"),
        (lambda t, y, p: jp.Flow("S", "S", 1), "two different ends"),
        (lambda t, y, p: jp.Infection("I", "S", 1), "`infected`"),
        (lambda t, y, p: p.rate, "jp.Flow"),
    ],
)
def test_a_mistake_in_a_model_says_how_to_mend_it(flow, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Model(lambda t, y, p: {"flow": flow(t, y, p)}, {"S": 1, "I": 0}, {"rate": 1}, ["I"])


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--set Infectd=10", "Did you mean 'I'"),
        ("--set beta=1", "Did you mean 'transmission', whose symbol is β"),
        ("--set transmision=1", "Did you mean 'transmission'"),
        ("--set coverage=95", "from 0 to 1"),
        ("--set recovery=nan", "finite number"),
        ("--set 'recovery=__import__(1)'", "finite number"),
        ("--set 'recovery=steps(5:1, 2:3)'", "rising order"),
        ("--set 'S=steps(0:1)'", "compartment"),
        ("--preset vacinated", "Did you mean 'vaccinated'"),
        ("--scheme rk5", "Did you mean 'rk4'"),
        ("--dt 0", "above 0"),
        ("--dt 1e-12", "the limit is"),
        ("--every 1e-9", "the limit is"),
        ("--campaign 3:1.5", "from 0 to 1"),
        ("--campaign 2021-03-01:0.5", "--start"),
        ("--plot figure.bmp", ".png"),
        ("--untill 3", "--until"),
    ],
)
def test_bad_input_exits_with_2_and_a_remedy(cli, option, words):
    code, out, err = cli(f"simulate sir {option}")
    assert (code, out) == (2, "")
    assert words in err
    assert err.count("\n") == 1


def test_a_model_file_works_like_a_built_in_model(cli, tmp_path):
    (tmp_path / "school.py").write_text(MODEL_FILE + "other = model.replace(I=0)")
    assert cli("models school.py --json").json["school"]["compartments"] == ["S", "I", "R"]
    assert cli("simulate school.py:other --json").json["states"]["S"][-1] == 762
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0\n")
    code, _, err = cli("simulate broken.py")
    assert (code, err.count("File"), "line 2" in err) == (2, 1, True)


def test_a_mistyped_parameter_is_not_taken_for_a_compartment():
    with pytest.raises(jp.InputError, match="Did you mean 'recovery'"):
        jp.load_model("sir").replace(recovry=0.1)
