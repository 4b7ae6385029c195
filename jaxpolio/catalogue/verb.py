"""`describe`, which is `models` on the command line: what is built in, or all about one model or study."""

from jaxpolio.catalogue.result import Catalogue, CatalogueData, StudyDescription
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.observation.problem import configure_on_calendar, split_setting
from jaxpolio.observation.series import read_groups
from jaxpolio.options.groups import FitSettings, ModelSettings
from jaxpolio.options.signatures import DescribedOptions, DescribeOptions, Source, StudyOptions
from jaxpolio.studies.configuration import ConfiguredModel, configure, saved_fit
from jaxpolio.studies.layers import all_shares, displayed_keywords, without_unused_shares
from jaxpolio.verbs.calling import verb


@verb(DescribeOptions, from_study=DescribedOptions)
def describe(options: DescribeOptions) -> Catalogue:
    """List the built-in models and studies, or one model's values and flows.

    A study adds its campaigns, scenarios and other options, and a saved fit its estimates.

    Returns:
        A catalogue, with `models` by name. Its plot is one model's flow diagram.

    Example:
        >>> jp.describe("sir").models["sir"].compartments
        ('S', 'I', 'R')
    """
    if options.model is None:
        models = [configure(name, options).model for name in BUILT_IN]
        return Catalogue(CatalogueData({each.name: each for each in models}))
    whole = options.narrowed(DescribedOptions)
    configured, saved = _configure_baseline(options.model, whole), saved_fit(options.model, options)
    keywords = ({} if whole.file is None else {"file": whole.file}) | whole.keywords(StudyOptions)
    keywords |= {"preset": configured.preset} if options.preset else {}  # in the model's own spelling
    study = StudyDescription(configured, displayed_keywords(keywords), saved.record if saved else None)
    return Catalogue(CatalogueData({configured.model.name: configured.model}, study))


def _configure_baseline(source: Source, options: DescribedOptions) -> ConfiguredModel:
    """The model before any scenario. With a case file it has a fit's starting values, on that file's calendar."""
    setting = without_unused_shares(source, split_setting(options)[0], all_shares(options))
    if options.file is None:
        return configure(source, setting)
    model = configure(source, ModelSettings()).model
    _, groups = read_groups(model, options.file, options.narrowed(FitSettings), options.by)
    return configure_on_calendar(model, setting, next(iter(groups.values()))[0])[0]
