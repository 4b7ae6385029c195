"""Published counts, and the priors under which reference posteriors were computed for them."""

from helpers import CLOSED_SIR

# The Institute for Disease Modeling: Nigeria's cases in each month of 2021.
CASES = [3, 1, 3, 7, 20, 65, 84, 90, 74, 49, 13, 10]
WIDE = {
    "reproduction_number": "uniform(1,8)",
    "S": "loguniform(1e4,1e8)",
    "I": "loguniform(1,1e4)",
    "dispersion": "loguniform(1,1000)",
}
# BMJ (1978): boys in bed on each day. The priors are those of Stan's case study.
IN_BED = {"time": range(1, 15), "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
SCHOOL = CLOSED_SIR.replace(S=762, transmission=1.7, recovery=0.5)
STAN = {"transmission": "normal(2,1)", "recovery": "normal(0.4,0.5)", "dispersion": "invgamma(1,5)"}


def nigeria(months):
    return {"month": [f"2021-{month:02d}" for month in range(1, months + 1)], "cases": CASES[:months]}
