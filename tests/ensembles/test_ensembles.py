import numpy as np
import pandas as pd
import pytest
from helpers import CLOSED_SIR, DECAY, MODEL_FILE, exact, exact_seiv, paths_of, warns

import jaxpolio as jp

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
QUICK = {"dt": 0.05, "every": 0.5, "outcomes": ["final_A"]}


@pytest.mark.parametrize(
    "members",
    [
        {"vary": {"rate": "lognormal(1,0.4)", "feed": "1%"}, "members": 600_000, "sampler": "random"},
        {"table": {"rate": np.sort(np.random.default_rng(0).lognormal(0, 0.4, 400_000))}},
        {"vary": {"rate": "uniform(1,1.000000001)", "feed": "1%"}, "members": 70_001},
    ],
    ids=["sampled", "sorted", "narrow"],
)
def test_summaries_are_close_to_exact(members):
    result = jp.ensemble(DECAY, **members, **QUICK)
    values, band = result.members["final_A"].to_numpy(), result.bands.set_index(["time", "variable"]).loc[1.0, "A"]
    for row, slack in ((band, 0.003), (result.summary.loc["final_A"], 0.0002)):
        ranks = np.searchsorted(np.sort(values), row.iloc[2:].to_numpy(float)) / len(values)
        np.testing.assert_allclose(ranks, LEVELS, atol=slack)
        np.testing.assert_allclose(row[["mean", "sd"]], [values.mean(), values.std(ddof=1)], rtol=1e-6)


def test_every_member_meets_the_tolerance_although_the_pilot_misses_the_tail():
    vary = {"transmission": "lognormal(2,0.7)"}
    result = jp.ensemble("seiv", vary=vary, members=20_000, keep=20_000, every=1, outcomes=["final_I"])
    order = np.argsort(result.members["transmission"].to_numpy())
    chosen = np.append(order[:-1000:20], order[-1000:])
    true = exact_seiv(result.members.iloc[chosen], np.arange(51.0))
    assert result.failed == 0
    assert (np.abs(paths_of(result)[..., chosen] - true) / true.max(axis=0)).max() < 1e-6


def test_outcomes_are_the_trajectorys_own_even_from_one_case_in_200_million():
    outcomes = ["peak_I", "peak_time_I", "mean_I", "total_infection", "final_R"]
    model = CLOSED_SIR.replace(S=2e8 - 1)
    members = jp.ensemble(
        model, vary={"transmission": "uniform(0.4,2)"}, members=500, every=50, outcomes=outcomes
    ).members
    for _, row in members[:8].iterrows():

        def slopes(y, beta=row["transmission"]):
            return [-beta * y[0] * y[1] / 2e8, (beta * y[0] / 2e8 - 0.1) * y[1], 0.1 * y[1]]

        true = exact(slopes, [2e8 - 1, 1, 0], [100], events=lambda t, y, slopes=slopes: slopes(y)[1])
        (S, _, R), peak = true.y[:, 0], true.y_events[0][0, 1]
        expected = [peak, true.t_events[0][0], R / 10, 2e8 - 1 - S, R]
        np.testing.assert_allclose(row[outcomes].astype(float), expected, rtol=3e-6)


def failures_of(result):
    """The number of members and the failures by status, as the warning has them."""
    (data,) = (each.data for each in result.diagnostics if each.code == "members_failed")
    return data["members"], {status: count for status, count in data["failures"].items() if count}


def test_failed_members_are_flagged_counted_and_left_out():
    with pytest.warns(jp.JaxpolioWarning):
        result = jp.ensemble(DECAY, table={"rate": [0.1, 3, 0.2, 1e200]}, dt=1, outcomes=["final_B"])
    assert failures_of(result) == (4, {"negative": 1, "non-finite": 1})
    assert list(result.members["status"]) == ["ok", "negative", "ok", "non-finite"]
    assert result.members["final_B"][1] == -0.375
    for mean in (result.summary["mean"].iloc[0], result.bands["mean"].iloc[-1], result.bands["q0.5"].iloc[-1]):
        assert mean == pytest.approx(1 - np.exp([-0.1, -0.2]).mean(), rel=1e-4)


def test_members_that_no_step_can_mend_are_flagged():
    model = jp.Model(lambda t, y, p: {"drain": jp.Inflow("A", -p.rate)}, {"A": 1}, {"rate": 1})
    with pytest.warns(jp.JaxpolioWarning):
        result = jp.ensemble(model, vary={"rate": "50%"}, members=1024, until=1)
    assert failures_of(result) == (1024, {"negative": 512})
    members = result.members
    assert ((members["status"] == "negative") == (members["rate"] > 1)).all()


def test_keeping_more_than_memory_holds_is_refused_with_the_size():
    flows = {"move": jp.Flow("A", "B", 1)}
    model = jp.Model(lambda t, y, p: flows, dict.fromkeys("ABCDE", 1))
    with pytest.raises(jp.InputError, match="146 GB"):
        jp.ensemble(model, vary={"A": "5%"}, members=10**6, keep=10**6, until=3650, every=1)


def test_float32_agrees_with_float64_to_its_own_precision():
    single, double = (
        jp.ensemble("seiv", vary={"all": "20%"}, members=300, precision=p) for p in ("float32", "float64")
    )
    columns = ["final_I", "peak_I", "total_infection", "r0"]
    np.testing.assert_allclose(single.members[columns], double.members[columns], rtol=2e-4, atol=1e-5)


def test_a_result_folder_repeats_its_run_and_is_never_overwritten_unasked(cli, tmp_path):
    (tmp_path / "school.py").write_text(MODEL_FILE)
    (tmp_path / "sets.csv").write_text("transmission;I\n1,5;2\n1,75;1\n2;3\n")
    first = cli("ensemble school.py --table sets.csv --set recovery=0.4 --out a --plot a.svg --json").json
    for name in ("school.py", "sets.csv"):
        (tmp_path / name).unlink()
    assert cli("ensemble a/study.toml --out b --json").json["outcomes"] == first["outcomes"]
    assert list(pd.read_parquet("b/members")["r0"]) == pytest.approx([1.5 / 0.4, 1.75 / 0.4, 2 / 0.4])
    assert list(pd.read_csv("a/bands.csv")) == ["time", "variable", "mean", "sd", *(f"q{q}" for q in LEVELS)]
    assert "another study" in cli("ensemble a/study.toml --until 3 --out b").err
    assert "already exists" in cli("ensemble a/study.toml --plot a.svg").err
    assert jp.load_result("b").bands["time"].max() == 14
    assert cli("ensemble a/study.toml --until 3 --out a --overwrite").code == 0
    assert jp.load_result("a").bands["time"].max() == 3


def test_check_measures_the_difference_from_diffrax(cli, tmp_path):
    with pytest.warns(jp.JaxpolioWarning) as caught:
        result = jp.ensemble(DECAY, table={"rate": [1.0]}, dt=0.5, scheme="euler", check=True)
    assert result.to_dict()["check"]["error"] == pytest.approx((np.exp(-1) - 0.25) / (1 - np.exp(-1)), rel=1e-6)
    assert caught[-1].message.diagnostic.code == "check_failed"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Nothing varies"),
        ("--vary beta=20%", "transmission"),
        ("--vary recovery=0.2", "20%"),
        ("--vary 'recovery=unifrom(1,2)'", "Did you mean 'uniform'"),
        ("--vary 'recovery=uniform(2,1)'", "a ≤ b"),
        ("--vary 'coverage=uniform(50,90)'", "outside the domain"),
        ("--vary all=5% --outcomes peak_X", "Unknown outcome"),
        ("--vary all=5% --members 0", "from 1 to"),
        ("--vary all=5% --members 1e12", "from 1 to"),
        ("--vary all=5% --precision float32 --tolerance 1e-8", "float32"),
        ("--table absent.csv", "Check the path"),
    ],
)
def test_bad_options_are_refused(cli, options, words):
    code, _, err = cli(f"ensemble sir {options}")
    assert (code, words in err) == (2, True), err


def test_a_peak_just_before_a_campaign_is_found():
    model = DECAY.replace(A=0, feed=1).with_campaigns({0.7: 0.9})
    members = jp.ensemble(model, table={"rate": [1.0]}, every=0.5, outcomes=["peak_A", "peak_time_A"]).members
    assert list(members.iloc[0, 1:3]) == pytest.approx([1 - np.exp(-0.7), 0.7])


def test_float32_warns_where_it_loses_a_slow_flow():
    with warns("float32_rounding"):
        jp.ensemble(DECAY.replace(A=1e6, rate=0), table={"feed": [0.3]}, until=3650, dt=0.1, precision="float32")


def test_a_preset_overrides_the_values_of_a_saved_study(tmp_path):
    jp.ensemble("sir", vary={"mortality": "1%"}, members=64, out=tmp_path)
    assert jp.ensemble(tmp_path / "study.toml", preset="vaccinated").summary["mean"]["r0"] == pytest.approx(
        0.02646, rel=1e-3
    )
