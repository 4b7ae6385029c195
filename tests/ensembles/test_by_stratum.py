"""Ensembles of models with strata."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from helpers import warns
from stratified import AGES, ARRAYS, CONTACTS, PEOPLE, PLACES, SCALARS, coupled_places, in_cells

import jaxpolio as jp

pytestmark = pytest.mark.filterwarnings("ignore:Some compartments are still rising")
MODEL = """import jaxpolio as jp
def flows(t, y, p):
    force = p.beta * jp.mix(p.contacts, y.I / (y.S + y.I + y.R), "age")
    return {"infection": jp.Infection("S", "I", force), "recovery": jp.Flow("I", "R", 0.1)}
model = jp.Model(
    flows, {"S": "people.csv", "I": 1, "R": 0}, {"beta": 0.3, "contacts": "contacts.csv"}, ["I"],
    strata={"age": ["0-4", "5-14", "15+"], "place": ["Kano", "Jigawa"]}, campaign={"S": "R"}, until=200,
)
"""


@pytest.mark.parametrize("kernel", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_outcomes_and_derivatives_by_label_equal_those_of_the_scalars(kernel):
    options = {"members": 8, "dt": 1, "until": 150, "kernel": kernel}
    ours = jp.ensemble(
        ARRAYS,
        vary={"transmission": "20%", "I@Jigawa@15+": "uniform(0,5)"},
        outcomes=["peak_I@Kano@0-4", "total_infection@place", "mean_S@15+", "r0"],
        derivatives=["final_R@place", "r0"],
        **options,
    ).members
    table = ours[["transmission", "I@Jigawa@15+"]].rename(columns={"I@Jigawa@15+": "I21"})
    wanted = ["peak_I00", "mean_S20", "mean_S21", *(f"total_infection{age}1" for age in range(3))]
    finals = [f"final_R{age}1" for age in range(3)]
    theirs = jp.ensemble(
        SCALARS, table=table, outcomes=wanted, derivatives=finals, **options | {"kernel": "native"}
    ).members
    np.testing.assert_allclose(ours["peak_I@Kano@0-4"], theirs["peak_I00"], rtol=1e-10)
    np.testing.assert_allclose(ours["mean_S@15+"], theirs["mean_S20"] + theirs["mean_S21"], rtol=1e-10)
    np.testing.assert_allclose(ours["total_infection@Jigawa"], theirs.filter(like="total_").sum(axis=1), rtol=1e-10)
    for own, other in [("transmission",) * 2, ("I@Jigawa@15+", "I21")]:
        slopes = theirs.filter(like=f"/d_{other}").sum(axis=1)
        np.testing.assert_allclose(ours[f"d_final_R@Jigawa/d_{own}"], slopes, rtol=1e-8)
    np.testing.assert_allclose(ours["d_r0/d_transmission"], ours["r0"] / ours["transmission"], rtol=1e-9)


def test_an_array_varies_by_one_factor_and_each_member_meets_its_tolerance():
    result = jp.ensemble(ARRAYS, vary={"contacts": "20%", "S@Kano": "10%"}, members=8, check=True)
    member = result.members.iloc[5]
    people = PEOPLE * [member["S.factor@Kano"], 1]
    alone = jp.simulate(ARRAYS, set={"contacts": CONTACTS * member["contacts.factor"], "S": people}, tolerance=1e-9)
    assert member["final_R"] == pytest.approx(alone.states["R"].iloc[-1], rel=1e-6)
    assert result.kernel == "native" and set(result.bands["variable"]) == set("SIR")
    assert np.ptp(result.members["r0"] / result.members["contacts.factor"]) < 1e-9


@pytest.mark.slow
def test_a_large_model_runs_as_arrays_with_the_same_bits_on_any_threads():
    model = coupled_places(80)[0].replace(**{"I@p0": 10})
    options = {"vary": {"transmission": "20%"}, "members": 150, "outcomes": ["total_infection@place", "final_R"]}
    one, two = (jp.ensemble(model, threads=threads, **options) for threads in (1, 2))
    pd.testing.assert_frame_equal(one.members, two.members, check_exact=True)
    assert one.kernel == "xla" and one.by_stratum["place"].tolist()[-2:] == ["p79", "all"]
    alone = jp.simulate(model, set={"transmission": one.members["transmission"][149]}, tolerance=1e-9).by_stratum
    np.testing.assert_allclose(one.members.filter(like="@").iloc[149], alone["infection"][-80:], rtol=3e-6)
    assert len(repr(one).splitlines()) < 30 and len(one.plot().axes) == 7


def test_migrants_and_an_aimed_campaign_follow_their_exact_distribution():
    travel = np.array([[0, 0.2, 0.1], [0, 0, 0.3], [0.05, 0.15, 0]])
    flows = lambda t, y, p: {"travel": jp.Migration("place", travel, compartments="S")}  # noqa: E731
    model = jp.Model(flows, {"S": [40, 0, 0], "R": 0}, strata={"place": list("abc")}, campaign={"S": "R"})
    options = {"stochastic": True, "dt": 0.02, "until": 3, "campaign": ["3:0.5@b"], "outcomes": ["final_S@place"]}
    native = jp.ensemble(model, members=8192, **options).members
    chances = scipy.linalg.expm(3 * (travel - np.diag(travel.sum(axis=1))))[0] * [1, 0.5, 1]
    finals = native.filter(like="final")
    np.testing.assert_allclose(finals.mean(), 40 * chances, atol=0.15)
    np.testing.assert_allclose(finals.cov(), 40 * (np.diag(chances) - np.outer(chances, chances)), atol=0.5)
    pd.testing.assert_frame_equal(jp.ensemble(model, members=64, kernel="xla", **options).members, native[:64])


def test_extinction_is_of_all_cells_or_of_those_that_are_named():
    flows = lambda t, y, p: {"recovery": jp.Flow("I", "R", p.rate)}  # noqa: E731
    model = jp.Model(flows, {"I": 2, "R": 0}, {"rate": [1, 2]}, ["I"], strata={"place": PLACES})
    found = jp.ensemble(model, stochastic=True, until=1, dt=0.01, members=8192, outcomes=["extinct", "extinct@place"])
    each = (1 - np.exp([-1, -2])) ** 2
    np.testing.assert_allclose(found.summary["mean"], [each.prod(), *each], atol=0.02)


def test_a_folder_repeats_a_study_with_its_tables_and_calendar(cli, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "ages.py").write_text(MODEL)
    pd.DataFrame(PEOPLE, AGES, PLACES).to_csv(tmp_path / "own" / "people.csv")
    pd.DataFrame(CONTACTS, AGES, AGES).to_csv(tmp_path / "own" / "contacts.csv")
    pd.DataFrame(CONTACTS / 1.1, AGES, AGES).to_csv(tmp_path / "fewer.csv")
    (tmp_path / "rounds.csv").write_text("day,place,share\n20,Kano,0.5\n")
    options = "--set contacts=fewer.csv --set I@Kano@0-4=10 --vary beta@place=20%"
    options += " --campaigns rounds.csv --campaign 30:0.8@15+"
    first = cli(f"ensemble own/ages.py {options} --outcomes total_infection@age --members 16 --out a --json").json
    for path in [*tmp_path.glob("own/*.csv"), *tmp_path.glob("*.csv")]:
        path.unlink()
    assert cli("ensemble a/study.toml --json").json["outcomes"] == first["outcomes"]
    assert jp.load_result(tmp_path / "a").by_stratum["age"].tolist() == AGES


@pytest.mark.filterwarnings("ignore:At the end, the cases of")
def test_scenarios_replace_a_calendar_and_scale_some_cells():
    scenarios = {
        "calendar": {},
        "none": {"campaign": []},
        "shielded": {"campaign": [], "scale": {"transmission@Jigawa": 0}},
    }
    options = {"campaigns": ["5:0.5@Kano"], "members": 4, "outcomes": ["total_infection", "total_infection@place"]}
    means = jp.ensemble(ARRAYS, scenarios=scenarios, **options).summary["mean"]
    assert means["none", "total_infection"] == pytest.approx(jp.simulate(ARRAYS).flows["infection"].iloc[-1], rel=1e-5)
    assert means["shielded", "total_infection@Jigawa"] == 0 < means["calendar", "total_infection@Kano"]


def test_sensitivity_takes_cells():
    vary = {"recovery@Kano": "20%", "births": "1%"}
    found = jp.sensitivity(ARRAYS, vary=vary, outcome="I@Kano", members=64, dt=1, every=30)
    assert found.indices["total"]["recovery@Kano"] == pytest.approx(1, abs=0.15)
    run = jp.simulate(ARRAYS, sensitivity=True, dt=1, every=60)
    elasticities = run.sensitivity.query("time == 60 and compartment == 'R'").set_index("name")["elasticity"]
    assert elasticities["contacts.factor"] == pytest.approx(elasticities["transmission"])
    assert in_cells(run.by_stratum, "R")[-1].sum() == pytest.approx(run.states["R"].iloc[-1])


@pytest.mark.slow
def test_a_cluster_gives_the_same_members():
    options = {"vary": {"all": "10%"}, "members": 64, "campaigns": ["5:0.5@Kano"]}
    ours, theirs = jp.ensemble(ARRAYS, **options), jp.ensemble(ARRAYS, cluster="local", threads=1, **options)
    pd.testing.assert_frame_equal(ours.members, theirs.members, check_exact=True)


def test_nothing_varies_to_no_effect(cli):
    with pytest.raises(jp.InputError, match="share some cells, and neither is the narrower"):
        jp.ensemble(ARRAYS, vary={"transmission@place": "20%", "transmission@0-4": "50%"})
    with pytest.raises(jp.InputError, match="share some cells"):
        jp.solve(ARRAYS, {"recovery@Kano": 0.2, "recovery@0-4": 0.1}, times=[1], dt=1)
    with pytest.raises(jp.InputError, match="recovery would have no effect"):
        jp.ensemble(ARRAYS, table={name: [0.1] for name in ("recovery", "recovery@Kano", "recovery@Jigawa")})
    options = {"members": 8, "until": 1, "dt": 1, "outcomes": ["final_R"]}
    apart = jp.ensemble(ARRAYS, set=["recovery@Kano=0.2", "recovery@Jigawa=0.1"], vary={"recovery": "50%"}, **options)
    assert apart.members["recovery.factor"].corr(apart.members["final_R"]) > 0.99
    with warns("factor_far_from_1", name="I.factor@Kano", median=12.5):
        jp.ensemble(ARRAYS, vary={"I@Kano": "uniform(5,20)"}, **options)
