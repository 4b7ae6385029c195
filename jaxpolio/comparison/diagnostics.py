"""The wording of the warnings about a comparison of schemes."""

from jaxpolio.support.diagnostics import Diagnostic, warning

REFERENCE_FAILED = warning(
    "reference_solution_failed", "diffrax could not solve the model over the whole span, so some errors are infinite."
)


def trial_cut_short(scheme: str, step: float, most_steps: int) -> Diagnostic:
    message = f"{scheme} at step {step:g} may only need more than {most_steps:,} steps to reach the equilibrium."
    return warning("convergence_undecided", message, scheme=scheme, step=step)
