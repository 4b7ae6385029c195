"""What `keep_campaigns = false` does that its user may not expect."""

from jaxpolio.core.model import Model, definition_of
from jaxpolio.options.groups import Setting
from jaxpolio.options.signatures import Source
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.studies.diagnostics import past_campaigns_dropped
from jaxpolio.studies.fitted import as_fitted, configure, saved_fit
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import listing


def past_campaigns_left_out(fitted: ConfiguredModel, changed: Model, end: float) -> str:
    """The dates or times, listed, of the fitted model's campaigns before `end` that the changed model lacks."""

    def rounds(model: Model) -> set[tuple[float, str]]:
        return {(each.time, each.aim) for each in (*definition_of(model).campaigns, *definition_of(model).calendar)}

    times = sorted({time for time, _ in rounds(fitted.model) - rounds(changed) if time < end})
    return listing(map(fitted.timeline.when, times), 4)


def dropped_campaign_warnings(source: Source, setting: Setting) -> list[Diagnostic]:
    """A warning if the setting leaves out campaigns that took place during a saved fit's counts."""
    if setting.keep_campaigns or not (saved := saved_fit(source, setting)):
        return []
    fitted = as_fitted(source, setting, saved)
    changed = configure(source, setting.narrowed(Setting, set=_shares_set(setting), scale=None)).model
    past = past_campaigns_left_out(fitted, changed, saved.record.until)
    return [past_campaigns_dropped(past)] if past else []


def _shares_set(setting: Setting) -> dict[str, object]:
    """The values that the setting's campaigns need. Others, such as `reporting`, may be no values of the model."""
    return {name: value for name, value in (setting.set or {}).items() if name in setting.named_shares}
