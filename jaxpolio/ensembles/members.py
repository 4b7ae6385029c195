"""Choosing an ensemble's members: drawn from `vary` and from a fit, or listed in a `table`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import domain_of, level_keys, own_keys, values_of
from jaxpolio.ensembles.diagnostics import counterfactual_note, fit_notes
from jaxpolio.observation.parameters import OBSERVATION_DOMAINS, role
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.diagnostics import vary_notes
from jaxpolio.sampling.distributions import parse_vary
from jaxpolio.sampling.member_tables import read_member_table
from jaxpolio.sampling.points import SAMPLERS, UnitCubeSampler
from jaxpolio.sampling.sources import JointDraws, JointNormal, MemberSource, SampledSource
from jaxpolio.storage.saved_fits import FitRecord, SavedFit
from jaxpolio.studies.configuration import ConfiguredModel, configure, configure_as_fitted, saved_fit
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose, listing

DEFAULT_MEMBERS = 10_000


class Members(NamedTuple):
    """An ensemble's model, the source of the values that vary, and the number of members."""

    configured: ConfiguredModel  # has the values that do not vary
    fit: SavedFit | None
    source: MemberSource
    size: int
    diagnostics: list[Diagnostic]


def members_of(options: EnsembleOptions) -> Members:
    """Configure the model, and build the source of its members from the options."""
    fit, configured = saved_fit(options.model, options), configure(options.model, options)
    members = (
        _sampled_members(options, configured, fit)
        if options.table is None
        else _table_members(options, configured, fit)
    )
    _check_scaled_domains(configured.model, members.source)
    return members


def _check_scaled_domains(model: Model, source: MemberSource) -> None:
    """Refuse a factor that would take any member's value out of its domain."""
    definition = definition_of(model)
    for key, ends in zip(source.names, source.extremes() if definition.factors else (), strict=False):
        if Key.of(key).part != FACTOR and role(key) in dict(definition.factors) and key in level_keys(model, role(key)):
            definition.check_scaled(role(key), ends)


def _sampled_members(options: EnsembleOptions, configured: ConfiguredModel, fit: SavedFit | None) -> Members:
    model = configured.model
    joint = _fit_distribution(model, fit, options.keep_campaigns) if fit else None
    fitted = joint.names if joint else ()
    vary = own_keys(model, options.vary or {})
    for name in set(vary) & set(fitted):
        raise InputError(f"{name} is drawn from the fit, so it cannot also be varied. Leave it out of --vary.")
    distributions = {name: each for name, each in parse_vary(model, vary).items() if name not in fitted}
    if not (distributions or fitted or options.stochastic or options.scenarios):
        raise InputError("Nothing varies, so all members would be alike. Give --vary, such as all=20%, or --table.")
    points = UnitCubeSampler(
        choose("sampler", options.sampler, SAMPLERS),
        len(distributions) + (joint.dimensions if joint else 0),
        options.seed,
    )
    notes = vary_notes(distributions)
    if fit:
        held = [name for name in _fitted_keys(fit.record, options.keep_campaigns) if name not in fitted]
        notes = fit_notes(fit.record, fitted, held) + notes
    if fit and (changed := _changed_keys(configure_as_fitted(options.model, options, fit).model, model)):
        notes.append(counterfactual_note(changed))
    return Members(
        configured, fit, SampledSource(distributions, points, joint), options.members or DEFAULT_MEMBERS, notes
    )


def _changed_keys(fitted: Model, model: Model) -> list[str]:
    """List the keys, other than campaigns' shares, whose values differ from those of the fitted model."""
    before, after = values_of(fitted, values_of(model)), values_of(model)
    changed = [key for key in after if after[key] != before.get(key, after[key])]
    return [key for key in changed if role(key) != "campaign"]


def _fit_distribution(model: Model, fit: SavedFit, keep_campaigns: bool) -> JointNormal | JointDraws | None:
    """Return the joint distribution of the estimates that the model still has, or None if it has none.

    An estimate that was set to another value stays there, and is not drawn.
    """
    record, values = fit.record, values_of(model)
    names = tuple(key for key in _fitted_keys(record, keep_campaigns) if values.get(key) == _fitted_value(fit, key))
    if not names:
        return None
    if record.draws:
        return JointDraws(names, np.array([record.draws[name] for name in names], float))
    assert record.posterior is not None
    drawn = [record.posterior.names.index(name) for name in names]
    mean, covariance = np.array(record.posterior.mean, float), np.array(record.posterior.covariance, float)
    domains = tuple(domain_of(model, name) for name in names)
    return JointNormal.of_covariance(names, domains, mean[drawn], covariance[np.ix_(drawn, drawn)])


def _fitted_keys(fit: FitRecord, keep_campaigns: bool) -> list[str]:
    """List the model's values that were estimated. Without the fit's campaigns, campaign.0 would be another's share."""
    keys = (
        fit.posterior.names if fit.posterior else [name for name in fit.free if role(name) not in OBSERVATION_DOMAINS]
    )
    return [key for key in keys if keep_campaigns or not key.startswith("campaign.")]


def _fitted_value(fit: SavedFit, key: str) -> float:
    """Return the value in the fit's own model: the estimate, or a posterior's central draw."""
    return fit.record.draws[key][fit.record.central_draw or 0] if fit.record.draws else fit.record.estimates[key].value


def _table_members(options: EnsembleOptions, configured: ConfiguredModel, fit: SavedFit | None) -> Members:
    if options.vary or fit:
        raise InputError("Both the table and vary or fit say what the members are. Give one of them.")
    source, notes = read_member_table(configured.model, options.table, options)
    rows = int(source.values.shape[1])
    if options.members not in (None, rows):
        raise InputError(f"members is {options.members:,}, but the table has {rows:,} rows. Leave members out.")
    return Members(configured, None, source, rows, notes)


def check_paired(scenarios: Mapping[str, EnsembleOptions]) -> None:
    """Refuse a scenario that samples other names than the first, or whose change the sampling would overwrite."""
    found: dict[str, Members] = {}
    for name, options in scenarios.items():
        try:
            found[name] = members_of(options)
        except InputError as error:  # one that the first has too is the study's own
            raise InputError(f"Scenario {name!r}: {error}") if found else error from None
    baseline, *_ = found.values()
    for name, members in found.items():
        if changed := _unpaired_names(members.source, baseline.source):
            remedy = "Let it change a campaign, or multiply that value with `scale`."
            if members.fit and all(role(key) == "campaign" for key in changed):
                remedy = "To leave out a campaign whose share was fitted, start from `fit --posterior`."
            raise InputError(
                f"Scenario {name!r} changes what is sampled ({listing(changed)}), so its members cannot be paired. "
                f"{remedy}"
            )
        if lost := _overwritten_names(members, baseline):
            raise InputError(
                f"Scenario {name!r} sets {listing(lost)}, which is also drawn from a distribution or a table. "
                "Vary it by a percentage, or use `scale`."
            )


def _unpaired_names(scenario: MemberSource, baseline: MemberSource) -> list[str]:
    """List the names that only one of two sources samples.

    A posterior's members take whole draws, so they stay paired where a fitted campaign is left out.
    """
    changed = sorted({*scenario.names} ^ {*baseline.names})
    whole_draws = all(
        isinstance(each, SampledSource) and isinstance(each.joint, JointDraws) for each in (scenario, baseline)
    )
    return [name for name in changed if not (whole_draws and name.startswith("campaign."))]


def _overwritten_names(scenario: Members, baseline: Members) -> list[str]:
    """The values that the scenario changes, although it draws them just as the baseline does."""
    ours, theirs = (values_of(each.configured.model, each.source.names) for each in (scenario, baseline))
    our_distributions, their_distributions = (
        each.source.distributions if isinstance(each.source, SampledSource) else {} for each in (scenario, baseline)
    )
    changed = [name for name in scenario.source.names if name in baseline.source.names and ours[name] != theirs[name]]
    return [name for name in changed if our_distributions.get(name) == their_distributions.get(name)]
