"""The carrying simplex: the curve that every trajectory of two competitors approaches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import Akima1DInterpolator

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import SPARSE, Community, Subject, community_of
from spatialri.analysis.theory.rays import FREQUENCIES
from spatialri.analysis.theory.wording import figure, paragraph, point
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array
from spatialri.wording import listed

_WHAT = "The carrying simplex"
_SHARES = np.sin(np.linspace(0, np.pi / 2, 601)) ** 2
_MOST_STEPS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class CarryingSimplex(Answer):
    species: tuple[str, ...]
    curve: xr.DataArray
    """Density over (species, frequency)."""
    points: Array
    """Its isolated equilibria, (equilibrium, species), by rising frequency of the first species."""
    stable: tuple[bool, ...]

    def summary(self) -> dict[str, Any]:
        coarse = self.curve.isel(frequency=slice(None, None, 12))
        return {
            "species": self.species,
            "frequency": coarse["frequency"].values,
            "density": coarse.values.T,
            "equilibria": [
                {"density": density, "stable": stable}
                for density, stable in zip(self.points, self.stable, strict=True)
            ],
        }

    def __str__(self) -> str:
        ends, totals = self.curve.values.T[[0, -1]], self.curve.sum("species").values
        inside = [
            f"{figure(density[0] / density.sum())} ({'stable' if stable else 'not stable'})"
            for density, stable in zip(self.points, self.stable, strict=True)
            if density.all()
        ]
        return paragraph(
            [
                f"Every start approaches one curve from {point(ends[0])} to {point(ends[1])}, with "
                f"a total density between {figure(totals.min())} and {figure(totals.max())}.",
                f"On it the frequency of {self.species[0]} rests at {listed(inside)}."
                if inside
                else "",
            ]
        )


def carrying_simplex(model: Subject, space: Any = None) -> CarryingSimplex:
    """Carry a curve that lies above the simplex forward in time, until it no longer moves."""
    community = community_of(model, space)
    community.require_pair(_WHAT)
    if community.fields:
        raise _refusal(
            f"with {listed(community.fields)} the state has more than two dimensions",
            "sr.theory.lotka_volterra to reduce the model first",
        )
    alone = _densities_alone(community)
    step = _step(community, alone, _require_competition(community, alone))
    # Densities are in units of each species' own, so that the points are spread along the curve.
    share = _SHARES
    directions = np.stack([share, share[::-1]])
    total = 1 / directions.max(axis=0)
    for _ in range(_MOST_STEPS):
        before, total = total, _resampled(step(total * directions), share)
        if abs(total / before - 1).max() < 1e-11:
            break
    else:
        raise SimulationError(
            f"{_WHAT} was not reached in {_MOST_STEPS} steps, because the species' time scales "
            "are too far apart. Use sr.theory.frequency_dynamics."
        )
    density = alone[:, None] * total * directions
    coordinates = {
        "species": list(community.species),
        "frequency": density[0] / density.sum(axis=0),
    }
    on_it = sorted(
        (e for e in community.equilibria if e.density.any() and not e.dimension),
        key=lambda e: e.density[0] / e.density.sum(),
    )
    return CarryingSimplex(
        community.species,
        xr.DataArray(density, coordinates, ("species", "frequency"), name="density"),
        np.reshape([e.density for e in on_it], (-1, 2)),
        tuple(bool(e.stable) for e in on_it),
    )


def _refusal(reason: str, instead: str = "sr.phase.basins") -> InputError:
    return InputError(f"{_WHAT} is not assured for this model: {reason}. Use {instead}.")


def _densities_alone(community: Community) -> Array:
    alone = []
    for index, name in enumerate(community.species):
        own = [e.density[index] for e in community.equilibria if not e.density[1 - index]]
        own = [density for density in own if density > 0]
        if len(own) != 1:
            raise _refusal(f"{name} has {len(own) or 'no'} equilibria alone, and it needs one")
        alone.append(own[0])
    return np.array(alone)


def _require_competition(community: Community, alone: Array) -> float:
    """Check the conditions for a simplex on a grid of states, and give the fastest rate there."""
    share = FREQUENCIES[::4]
    directions = alone[:, None] * np.stack([share, 1 - share])
    sparse = community.mixture.change(SPARSE * directions) / (SPARSE * directions.sum(axis=0))
    births = community.mixture.values(directions, "gain", "death", "supply")[0]
    if not (sparse.sum(axis=0) > 1e-8 * births.max(axis=0)).all():
        raise _refusal("a sparse population does not grow at every frequency")
    edge = directions / np.maximum(share, 1 - share)
    states = edge[..., None] * np.geomspace(1e-3, 1, 40)
    slopes, growth = community.mixture.jacobian(states), community.mixture.growth(states)
    rounding = 1e-10 * abs(slopes).max()
    if max(slopes[0, 1].max(), slopes[1, 0].max()) > rounding:
        raise _refusal("one species helps the other at some densities")
    if not (np.diff(growth, axis=-1) < 0).all():
        raise _refusal("crowding does not always lower growth")
    if community.generations:
        (a, b), (c, d) = slopes + np.eye(2)[..., None, None]
        if min(a.min(), d.min(), (a * d - b * c).min()) < -rounding:
            raise _refusal("crowding overcompensates, so trajectories jump over each other")
    return float(max(abs(growth).max(), abs(slopes[[0, 1], [0, 1]]).max()))


def _step(community: Community, alone: Array, fastest: float) -> Callable[[Array], Array]:
    """One generation, or one classical Runge-Kutta step, in units of `alone`."""
    dynamics = community.dynamics

    def change(scaled: Array) -> Array:
        return np.asarray(scaled * dynamics.growth(alone[:, None] * scaled))

    def flow(scaled: Array) -> Array:
        length = 0.3 / fastest
        first = change(scaled)
        second = change(scaled + length / 2 * first)
        third = change(scaled + length / 2 * second)
        fourth = change(scaled + length * third)
        return scaled + length / 6 * (first + 2 * second + 2 * third + fourth)

    return (lambda scaled: scaled + change(scaled)) if community.generations else flow


def _resampled(moved: Array, share: Array) -> Array:
    total = moved.sum(axis=0)
    reached = moved[0] / total
    # Interference presses points against the ends, where they cannot be told apart.
    distinct = (np.diff(reached, prepend=0.0) > 1e-12) & (reached < 1 - 1e-12)
    distinct &= reached >= np.maximum.accumulate(reached)
    distinct[[0, -1]] = True
    # It also bends the curve there like a square root, which is smooth in this angle.
    known, wanted = np.arcsin(np.sqrt(reached[distinct])), np.arcsin(np.sqrt(share))
    return np.asarray(Akima1DInterpolator(known, total[distinct])(wanted))
