"""How often do 95% intervals hold the truth? Fits 200 simulated outbreaks, with 26 weeks of overdispersed counts."""

import argparse
import warnings

import numpy as np
import pandas as pd
from quick import parsed, sized

import jaxpolio as jp

TRUTH = {"reproduction_number": 3.0, "S": 1e6, "I": 500.0, "dispersion": 10.0}
SETS, WEEKS = sized(200, quick=4), 26

parsed(argparse.ArgumentParser(description=__doc__))
model = jp.load_model("outbreak").replace(reproduction_number=3, S=1e6, I=500)
means, k = np.diff(jp.simulate(model, until=7 * WEEKS, every=7).flows["paralysis"]), TRUTH["dispersion"]
counts = np.random.default_rng(0).negative_binomial(k, k / (k + means), (SETS, WEEKS))
data = pd.DataFrame(
    [(f"set {i}", 7 * (week + 1), n) for (i, week), n in np.ndenumerate(counts)], columns=["set", "day", "cases"]
)
warnings.simplefilter("ignore", jp.JaxpolioWarning)
fits = jp.fit("outbreak", data, by="set", starts=8).fits.values()
print(f"{sum(fit.converged for fit in fits)} of {SETS} fits converged.")
for name, value in TRUTH.items():
    print(
        f"{name}: {np.mean([fit.estimates['low'][name] <= value <= fit.estimates['high'][name] for fit in fits]):.1%}"
    )
