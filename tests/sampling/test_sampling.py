import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import DECAY

import jaxpolio as jp
from jaxpolio.sampling.points import UnitCubeSampler, direction_numbers

QUICK = {"dt": 0.05, "every": 0.5, "outcomes": ["final_A"]}


def test_sobol_points_are_scipys_before_scrambling_and_a_net_after():
    directions, theirs = direction_numbers(40), scipy.stats.qmc.Sobol(40, scramble=False, bits=32).random(2**14)
    gray = np.arange(2**14) ^ (np.arange(2**14) >> 1)
    ours = np.bitwise_xor.reduce(np.where(gray[:, None, None] >> np.arange(14) & 1, directions[:, :14], 0), axis=2)
    np.testing.assert_array_equal(ours / 2**32, theirs)
    points = UnitCubeSampler("sobol", 2, seed=5)(np, 3 * 2**20, 1024)
    assert (np.histogram2d(*points, bins=(64, 16), range=[[0, 1]] * 2)[0] == 1).all()


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize(
    ("spec", "law"),
    [
        ("20%", scipy.stats.uniform(2.4, 1.2)),
        ("uniform(-1, 2)", scipy.stats.uniform(0, 2)),
        ("loguniform(0.01,1)", scipy.stats.loguniform(0.01, 1)),
        ("normal(0.5,0.5)", scipy.stats.truncnorm(-1, np.inf, 0.5, 0.5)),
        ("lognormal(0.5,0.3)", scipy.stats.lognorm(0.3, scale=0.5)),
        ("beta(0.5,3)", scipy.stats.beta(0.5, 3)),
        ("gamma(2,0.1)", scipy.stats.gamma(2, scale=0.1)),
        ("triangular(1,1.5,3)", scipy.stats.triang(0.25, 1, 2)),
    ],
)
def test_samples_follow_their_distribution_cut_to_the_domain(spec, law, sampler):
    rates = jp.ensemble(DECAY, vary={"rate": spec}, members=4096, sampler=sampler, **QUICK).members["rate"]
    assert scipy.stats.kstest(rates, law.cdf).statistic < (1.01 / 4096 if sampler == "sobol" else 0.03)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_a_member_depends_only_on_the_seed_and_its_index(sampler):
    def run(**options):
        return jp.ensemble("seiv", vary={"all": "20%"}, sampler=sampler, every=10, **options)

    few, many, threaded = run(members=100), run(members=20_000, threads=1), run(members=20_000, threads=3)
    pd.testing.assert_frame_equal(few.members, many.members[:100], check_exact=True)
    pd.testing.assert_frame_equal(many.bands, threaded.bands, check_exact=True)
    assert not np.isin(run(members=100, seed=1).members["transmission"], few.members["transmission"]).any()
