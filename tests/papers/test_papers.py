import pytest

import jaxpolio as jp
from jaxpolio.papers import feng


@pytest.mark.parametrize("preset", ["endemic", "disease-free", "counts"])
def test_which_schemes_reach_the_equilibrium(preset):
    runs = jp.compare("seiv", preset=preset).runs.set_index(["scheme", "step"])
    for (scheme, step), row in runs.query("scheme != 'nsfd2'").iterrows():
        classical = step <= 0.1 or (step == 1 and (scheme, preset) != ("euler", "counts"))
        assert row["converged"] == (scheme.startswith("nsfd") or classical), (scheme, step)
    assert runs.loc[["nsfd", "nsfd2", "nsfd-simultaneous"], "positive"].all()
    assert runs["error"]["nsfd2", 0.01] < runs["error"]["nsfd", 0.01] / 30
    if preset == "endemic":
        assert runs["largest_total"]["nsfd-simultaneous", 100] == pytest.approx(1.46, abs=0.005)
        assert runs["bounded"][:, 100].to_dict() == {name: name == "nsfd" for name in runs.index.levels[0]}


@pytest.fixture(scope="module")
def figures():
    return jp.reproduce().figures.set_index(["paper", "what"])


def test_every_figure_that_should_match_does(figures):
    assert set(figures["verdict"]) == {"reproduced", "erratum", "not checkable"}
    assert (figures.loc["feng"].query("verdict == 'reproduced'")["where"] == "Table 1").sum() == 55


# Each with a figure that was computed independently: ours, or one in the reason.
ERRATA = [
    ("feng", "I, unvaccinated, day 28.964", 19.63, "digit"),
    ("feng", "mean of I, unvaccinated, β = 0.14286", 199.67, "193.02"),
    ("feng", "mean of I, vaccinated, β = 0.14286", 126.28, "122.07"),
    ("feng", "fall in I (%), β = 0.2", None, "38.86"),
    ("feng", "population on day 30", 1522.80, "44%"),
    ("feng", "R0 of the printed equations, unvaccinated", 2.81467e-4, "M·N"),
    ("feng", "average of I with coverage alone", 193.01, "122.08"),
    ("alrawajeh", "R0 at β = 0.002", 0.0014935, "1.495"),
    ("alrawajeh", "largest total at h = 100", None, "conserve"),
    ("alrawajeh", "nsfd-simultaneous at h = 100, β = 20", None, "radius 1."),
    ("alrawajeh", "endemic I of the printed schemes", None, "0.21289"),
    ("alrawajeh", "drift of the printed RK4 at the equilibrium", None, "M₁"),
    ("rafiq", "spectral radius of nsfd at h = 100", None, "simultaneous"),
    ("angelika", "R0 with transmission", 18.80507, "24.945"),
    ("angelika", "endemic I", 1871465.35, "1,430,332.00"),
    ("angelika", "sensitivity index of transmission", 0.984252, "derivatives"),
    ("angelika", "the most influential parameter", None, "capacity, mortality, transmission"),
    ("bolarin", "N in R0", 4000, "0.5604"),
    ("bolarin", "disease-free S", 2000, "λ is 0"),
    ("bolarin", "endemic I over E", 0.25 / 1.1, "δ = 0"),
    ("bolarin", "R0 with no coverage at all", 0.2727, "no threshold"),
]


def test_each_erratum_is_shown_by_computation(figures):
    for paper, what, value, words in ERRATA:
        row = figures.loc[paper].loc[what]
        assert (row["verdict"], words in row["reason"]) == ("erratum", True), what
        assert value is None or row["computed"] == pytest.approx(value, rel=3e-4), what
    assert figures.loc["alrawajeh"].loc["euler at h = 1", "reason"].endswith("it diverges.")


def test_a_figure_that_should_match_and_does_not_exits_with_1(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(feng.TABLE_1, 28, "779.80 16.88 726.08 875.03 1.6881 646.08")
    code, _, err = cli("reproduce feng-2023 --out feng")
    assert (code, "S, unvaccinated, day 30" in err) == (1, True)
    assert (tmp_path / "feng" / "feng-figure-3.png").read_bytes().startswith(b"\x89PNG")
