"""Basins of attraction, and the share of a box of starts that each takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.phase import words
from spatialri.analysis.phase.destinations import UNSETTLED, Destination, Destinations
from spatialri.analysis.phase.equilibria import Equilibria, Equilibrium, equilibria
from spatialri.errors import InputError, quote
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.wording import listed

if TYPE_CHECKING:
    import xarray as xr

_MARGIN = 1.25


@dataclass(frozen=True, eq=False)
class Basin:
    """The starts that end on one attractor."""

    destination: Destination
    share: float
    interval: tuple[float, float]
    """The 95% interval of the share, for the error of sampling."""

    @property
    def name(self) -> str:
        return self.destination.name

    @property
    def kind(self) -> str:
        return self.destination.kind

    @property
    def equilibrium(self) -> Equilibrium | None:
        return self.destination.equilibrium

    @property
    def present(self) -> Any:
        """For each species whether it persists; None for starts whose end is not known."""
        return self.destination.present

    def summary(self) -> dict[str, Any]:
        fate, equilibrium = self.destination.fate, self.equilibrium
        return {
            "name": self.name,
            "kind": self.kind,
            "share": self.share,
            "interval": list(self.interval),
            "present": None if self.present is None else self.present.tolist(),
            "density": equilibrium and equilibrium.density.tolist(),
            "period": fate and fate.period,
            "lyapunov": fate and fate.lyapunov,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Basins(Answer):
    """The share of starts that ends on each attractor."""

    basins: tuple[Basin, ...]
    """The largest first."""
    upper: Array
    """Each species starts evenly between 0 and this."""
    starts: xr.Dataset
    """`density` (start, species), and `basin` (start), its place in `basins`."""
    equilibria: Equilibria

    @property
    def coexistence(self) -> float:
        """The share of starts from which every species persists."""
        return sum(b.share for b in self.basins if b.present is not None and b.present.all())

    def summary(self) -> dict[str, Any]:
        return {
            "basins": [basin.summary() for basin in self.basins],
            "coexistence": self.coexistence,
            "species": list(self.equilibria.dynamics.model.species),
            "upper": self.upper.tolist(),
            "samples": self.starts.sizes["start"],
            "notes": list(self.equilibria.notes),
        }

    def __str__(self) -> str:
        dynamics = self.equilibria.dynamics
        limits = zip(dynamics.names, self.upper, strict=False)
        region = listed([f"{name} from 0 to {top:.4g}" for name, top in limits])
        fields = " Fields start as in a run." * (dynamics.size > dynamics.species)
        rows = [["share", "95% interval", "ends with"]]
        for basin in self.basins:
            low, high = basin.interval
            rows.append([f"{basin.share:.1%}", f"{low:.1%} to {high:.1%}", basin.name])
        opening = f"Of {self.starts.sizes['start']} random starts, well mixed, with {region}:"
        closing = " ".join([f"The shares depend on that box.{fields}", *self.equilibria.notes])
        return "\n".join([words.paragraph(opening), *words.table(rows), words.paragraph(closing)])


def basins(
    model: Model | Scenario | str,
    space: Any = None,
    *,
    upper: Any = None,
    samples: int = 2000,
    seed: int = 0,
) -> Basins:
    """The share of starts that ends on each attractor of the well-mixed model.

    Each species starts evenly between 0 and `upper`, one number or one per species; by default a
    quarter above its highest density at any equilibrium.
    """
    import xarray as xr

    from spatialri.runs.risk import wilson_interval

    samples = as_whole("samples", samples, low=1, high=10**6)
    generator = np.random.default_rng(as_whole("seed", seed))
    found = equilibria(model, space)
    dynamics, destinations = found.dynamics, Destinations(found)
    tops = box(found, upper, dynamics.species)
    densities = (1 - generator.random((samples, dynamics.species))) * tops
    labels = destinations.of(dynamics.with_fields(densities.T))
    counts = np.bincount(labels, minlength=len(destinations.known))
    stable = [bool(one.equilibrium and one.equilibrium.stable) for one in destinations.known]
    order = sorted(
        np.flatnonzero((counts > 0) | stable), key=lambda k: (k == UNSETTLED, -counts[k])
    )
    places = np.zeros(len(counts), dtype=int)
    places[order] = range(len(order))
    starts = xr.Dataset(
        {"density": (("start", "species"), densities), "basin": ("start", places[labels])},
        {"species": list(dynamics.model.species)},
    )
    sized = (
        Basin(destinations.known[label], count / samples, wilson_interval(count, samples))
        for label, count in zip(order, counts[order].tolist(), strict=True)
    )
    return Basins(tuple(sized), tops, starts, found)


def box(found: Equilibria, upper: Any, count: int) -> Array:
    """The highest density of each of the first `count` variables."""
    if upper is not None:
        tops = [as_number("upper", value, positive=True) for value in as_list(upper)]
        if len(tops) not in (1, count):
            names = listed(found.variables[:count])
            raise InputError(
                f"upper = {quote(upper)} must be one density, or one each for {names}."
            )
        return np.array(tops * (count // len(tops)))
    states = [one.state for one in found] + [
        end for one in found if one.ends is not None for end in one.ends if np.isfinite(end).all()
    ]
    highest = np.array(states).reshape(-1, found.dynamics.size).max(axis=0, initial=0)[:count]
    return _MARGIN * np.where(highest > 0, highest, highest.max() or 1.0)
