"""The usual mistakes of a first model get their cause and their remedy."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import warns

import jaxpolio as jp

PEOPLE = {"S": 999, "I": 1, "R": 0}


def model_of(flows, initial=PEOPLE, **more):
    return jp.Model(flows, initial, {"beta": 0.5, "gamma": 0.1}, ["I"], **more)


def sir(more=lambda y, p: {}):
    def flows(t, y, p):
        infection = jp.Infection("S", "I", p.beta * y.I / (y.S + y.I + y.R))
        return {"infection": infection, "recovery": jp.Flow("I", "R", p.gamma)} | more(y, p)

    return flows


def vital(births, deaths):
    dying = {f"death_{name}": jp.Flow(name, None, deaths) for name in "SIR"}
    return sir(lambda y, p: {"birth": jp.Inflow("S", births * (y.S + y.I + y.R))} | dying)


def unpacking(t, y, p):
    S, I, _ = y
    return [-p.beta * S * I, p.beta * S * I, 0]


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (lambda t, y, p: {"S": -p.beta * y.S, "I": p.beta * y.S, "R": 0}, "returns derivatives.*jp.Flow"),
        (lambda t, y, p: (-p.beta * y.S, p.beta * y.S, 0), "returns derivatives"),
        (lambda t, y, p: jnp.array([-p.beta * y.S, p.beta * y.S, 0]), "returns derivatives"),
        (lambda t, y, p: np.array([-p.beta * y.S, p.beta * y.S, 0]), "returns derivatives"),
        (lambda t, y, p: [jp.Flow("I", "R", p.gamma)], "returned a list. Return a dict"),
        (lambda t, y, p: None, "returned None"),
        (unpacking, "by its name, as in y.S"),
        (lambda y, t, p: sir()(t, y, p), "the time comes first"),
        (lambda y, p: {}, r"must take \(t, y, p\)"),
        (sir(lambda y, p: {"waning": p.gamma * y.R}), "'waning' is a number. Make it a jp.Flow"),
        (sir(lambda y, p: {"waning": jp.Flow(y.R, y.S, 1)}), "names in quotes"),
        (sir(lambda y, p: {"death": jp.Flow("R", p.gamma)}), "None as the target"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", p.gamma ^ 2)}), r"a power is \*\*"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", p.gamma(1 - y.R))}), r"A product needs its \*"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", [p.gamma, 1])}), "is a list. Give one number"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", lambda t: 1)}), "is a function. Give one number"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", jp.seasonal(1, 0.1, 0, 1))}), "model's `parameters`"),
        (sir(lambda y, p: {"waning": jp.Flow("R", "S", p.gamma * jp.steps({0: 1}))}), "model's `parameters`"),
    ],
)
def test_a_flows_function_of_the_wrong_form(flows, words):
    with pytest.raises(jp.InputError, match=words) as caught:
        model_of(flows)
    assert "Tracer" not in str(caught.value)


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (vital(0.03, 0.01), r"grows without limit, at 0.02 per unit of time.*\(birth\).*make births equal deaths"),
        (vital(0.0201, 0.02), "grows without limit, at 0.0001 "),
        (vital(0.01, 0.02), "dies out, since its deaths outrun"),
        (sir(lambda y, p: {"birth": jp.Inflow("S", 10), "dose": jp.Flow("S", "R", 0.1)}), "grows.*nobody leaves R"),
        (sir(lambda y, p: {"recovery": jp.Flow("I", "R", -p.gamma)}), "'recovery' is negative.*minus sign"),
        (sir(lambda y, p: {"recovery": jp.Flow("I", "R", 0)}), "infections never end"),
        (sir(lambda y, p: {"recovery": jp.Flow("I", "R", y.R / y.R)}), "'recovery' has no value"),
        (sir(lambda y, p: {"infection": jp.Infection("S", "I", y.I**0.5)}), "no finite derivative"),
    ],
)
def test_why_r0_is_undefined(flows, words):
    with warns("r0_undefined") as found:
        assert jp.analyze(model_of(flows)).to_dict()["r0"] is None
    assert re.search(words, found[0].message)  # the causes share one code


def test_an_empty_age_group_is_named():
    model = model_of(sir(), {"S": [100, 0, 100], "I": [1, 0, 0], "R": 0}, strata={"age": ["0-4", "5-14", "15+"]})
    with warns("r0_undefined") as found:
        jp.analyze(model)
    assert re.search("group 5-14 is empty.*'infection' divides by 0.*jnp.maximum", found[0].message)


def test_a_force_of_infection_without_the_infected():
    with warns("no_transmission"):
        assert jp.analyze(model_of(sir(lambda y, p: {"infection": jp.Infection("S", "I", p.beta)}))).r0 == 0


def test_a_run_that_overflows_is_traced_to_its_births():
    with pytest.warns(jp.JaxpolioWarning) as caught:
        jp.simulate(model_of(vital(8, 0.5)), until=100)
    assert caught[-1].message.diagnostic.code == "unbounded_population"
    assert "at 7.5 per unit of time" in str(caught[-1].message)
