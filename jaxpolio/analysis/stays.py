"""How long people stay in each infected compartment. Counts fix a growth rate, and R0 then follows from these."""

from collections.abc import Collection

import jax
import numpy as np

from jaxpolio.analysis.invasion import invasion
from jaxpolio.analysis.periodic_state import initial_without_infection
from jaxpolio.core.flows import unflattened
from jaxpolio.core.model import Model
from jaxpolio.core.values import system_of, values_of


def _stays(model: Model, values: dict[str, float], cells: np.ndarray) -> dict[str, np.ndarray]:
    """In each cell of this state. Ageing and travel end no infection."""
    system = system_of(model)
    network, numbers = system.network, {name: np.float64(value) for name, value in values.items()}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        rates = network.rates(np.float64(0), unflattened(network, cells), system.baseline(numbers))  # type: ignore[arg-type]
        leaving = [(link.source, np.asarray(rate)) for link, rate in zip(network.links, rates, strict=False)]
        return {
            model.compartments[index]: 1 / np.asarray(sum(rate for source, rate in leaving if source == index), float)
            for index in network.invaders
        }


def assumed_stays(model: Model, uncertain: Collection[str]) -> dict[str, tuple[float, float]]:
    """The shortest and the longest among the cells, for the stays that none of these values changes.

    They are taken where R0 is: at the disease-free state, or at the start if there is none.
    """
    cells = invasion(model)["state"][0]
    cells = cells if np.isfinite(cells).all() else initial_without_infection(system_of(model), values_of(model))
    values = values_of(model, uncertain)
    nudged = values | {key: 0.9 * values[key] or 0.1 for key in uncertain}
    stays, others = _stays(model, values, cells), _stays(model, nudged, cells)
    return {
        name: (float(each.min()), float(each.max()))
        for name, each in stays.items()
        if np.isfinite(each).all() and np.allclose(each, others[name], rtol=0.003, atol=0)
    }
