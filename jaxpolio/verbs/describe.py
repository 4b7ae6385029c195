"""`describe`, which is `models` on the command line: what is built in, or all about one model."""

from jaxpolio.models.loading import BUILT_IN
from jaxpolio.options.signatures import DescribeOptions
from jaxpolio.results.catalogue import Catalogue
from jaxpolio.studies.fitted import configure
from jaxpolio.verbs.calling import verb


@verb(DescribeOptions)
def describe(options: DescribeOptions) -> Catalogue:
    """List the built-in models and studies, or one model's values and flows.

    Returns:
        A catalogue, with `models` by name. Its plot is one model's flow diagram.

    Example:
        >>> jp.describe("sir").models["sir"].compartments
        ('S', 'I', 'R')
    """
    return run_describe(options)


def run_describe(options: DescribeOptions) -> Catalogue:
    sources = list(BUILT_IN) if options.model is None else [options.model]
    models = [configure(source, options).model for source in sources]
    return Catalogue({each.name: each for each in models})
