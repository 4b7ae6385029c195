"""Who the members are: drawn from `vary` and from a fit, or listed in a `table`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.values import domain_of, own_keys, values_of
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.distributions import parse_vary, vary_notes
from jaxpolio.sampling.member_tables import listed
from jaxpolio.sampling.points import SAMPLERS, Points
from jaxpolio.sampling.sources import Joint, MemberSource, Sampled
from jaxpolio.storage.saved_fits import FitRecord, SavedFit
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.studies.fitted import configure, saved_fit
from jaxpolio.support.errors import InputError, choose, listing

DEFAULT_MEMBERS = 10_000


class Members(NamedTuple):
    configured: ConfiguredModel  # has the values that do not vary
    fit: SavedFit | None
    source: MemberSource
    size: int
    notes: list[str]


def members_of(options: EnsembleOptions) -> Members:
    fit, configured = saved_fit(options.model, options), configure(options.model, options)
    return _sampled(options, configured, fit) if options.table is None else _listed(options, configured, fit)


def _sampled(options: EnsembleOptions, configured: ConfiguredModel, fit: SavedFit | None) -> Members:
    model = configured.model
    joint = _joint(model, fit.record) if fit else None
    fitted = joint.names if joint else ()
    vary = own_keys(model, options.vary or {})
    for name in set(vary) & set(fitted):
        raise InputError(f"{name} is drawn from the fit, so it cannot also be varied. Leave it out of --vary.")
    distributions = {name: each for name, each in parse_vary(model, vary).items() if name not in fitted}
    if not (distributions or fitted or options.stochastic or options.scenarios):
        raise InputError("Nothing varies, so all members would be alike. Give --vary, such as all=20%, or --table.")
    points = Points(choose("sampler", options.sampler, SAMPLERS), len(distributions) + len(fitted), options.seed)
    notes = (_fit_notes(fit.record, fitted) if fit else []) + vary_notes(distributions)
    return Members(configured, fit, Sampled(distributions, points, joint), options.members or DEFAULT_MEMBERS, notes)


def _joint(model: Model, fit: FitRecord) -> Joint | None:
    """The fit's estimates that the model still has. One that was set to another value stays there."""
    normal, values = fit.posterior, values_of(model)
    drawn = [index for index, name in enumerate(normal.names) if values.get(name) == fit.estimates[name].value]
    if not drawn:
        return None
    names = tuple(normal.names[index] for index in drawn)
    domains = tuple(domain_of(model, name) for name in names)
    mean, covariance = np.array(normal.mean, float), np.array(normal.covariance, float)
    return Joint.of_covariance(names, domains, mean[drawn], covariance[np.ix_(drawn, drawn)])


def _fit_notes(fit: FitRecord, drawn: Sequence[str]) -> list[str]:
    notes = [f"Drawn from the fit: {listing(drawn) or 'nothing'}."]
    if held := [name for name in fit.posterior.names if name not in drawn]:
        notes.append(f"Set by hand in place of the fit's estimate, and so without its uncertainty: {listing(held)}.")
    if fit.reporting != 1:
        notes.append(f"These are all cases, of which the fit has a share of {fit.reporting:.3g} reported.")
    return notes


def _listed(options: EnsembleOptions, configured: ConfiguredModel, fit: SavedFit | None) -> Members:
    if options.vary or fit:
        raise InputError("Both the table and vary or fit say what the members are. Give one of them.")
    source, notes = listed(configured.model, options.table, options)
    rows = int(source.values.shape[1])
    if options.members not in (None, rows):
        raise InputError(f"members is {options.members:,}, but the table has {rows:,} rows. Leave members out.")
    return Members(configured, None, source, rows, notes)


def check_paired(scenarios: Mapping[str, EnsembleOptions]) -> None:
    """Refuse a scenario that samples other names than the first, or whose change the sampling would overwrite."""
    found = {name: members_of(options) for name, options in scenarios.items()}
    baseline, *_ = found.values()
    for name, members in found.items():
        if changed := sorted({*members.source.names} ^ {*baseline.source.names}):
            raise InputError(
                f"Scenario {name!r} changes what is sampled ({listing(changed)}), so its members cannot be "
                "paired. Let it change a campaign, or a parameter of its own that multiplies that value."
            )
        if lost := _overwritten(members, baseline):
            raise InputError(
                f"Scenario {name!r} sets {listing(lost)}, which is also drawn from a distribution or a table. "
                "Vary it by a percentage, or change something else."
            )


def _overwritten(scenario: Members, baseline: Members) -> list[str]:
    """The values that the scenario changes, although it draws them just as the baseline does."""
    ours, theirs = (values_of(each.configured.model) for each in (scenario, baseline))
    our_laws, their_laws = (
        each.source.distributions if isinstance(each.source, Sampled) else {} for each in (scenario, baseline)
    )
    changed = [name for name in scenario.source.names if ours[name] != theirs[name]]
    return [name for name in changed if our_laws.get(name) == their_laws.get(name)]
