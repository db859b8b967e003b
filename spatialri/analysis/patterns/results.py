"""What `steady`, `follow` and `dispersion` return, and their sentences."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spatialri.analysis.phase.results import is_fused
from spatialri.analysis.results import OldSpelling, Result
from spatialri.engine.discretisations.discretisation import Discretisation
from spatialri.errors import InputError
from spatialri.markup import plain
from spatialri.model.census import Census
from spatialri.model.hybrids import hybrid_deficit
from spatialri.numerics import Array
from spatialri.runs.dataset import axis_attributes
from spatialri.runs.measures import OF_HYBRIDS, measure, measure_hybrids
from spatialri.wording import paragraph, point, with_error

SIZE, LAYER = "space.size", "space.layers."
"""The keys by which a landscape is varied."""
UNIFORM = 1e-7
"""A density that varies by less than this share of its peak is uniform."""
_NOBODY = 1e-12
"""A stage with less than this share of its species' commonest is not mentioned."""
_NO_CHANGE = 1e-6
"""Of a disturbance's largest part."""
_PARTS = ("stage_mean_density", "genotype_mean_density", *OF_HYBRIDS)
"""The measures that only a model with stages or hybrids has."""
_HOW = {
    "fold": "at a fold: it meets another steady pattern, and beyond that neither exists",
    "flattening": "as it flattens into a uniform state",
    "speeding up": "where its instability is no longer slow. That is a convention, not a tipping "
    "point",
    "drift": "as it starts to move: its drift is no longer slow",
}
_WITHOUT_RATE = {
    "stable": "stable. Every small wave is gone after one generation.",
    "uniform": "unstable. Growth per head has no limit as an absent species becomes rare.",
    "ill-posed": "ill-posed. Shorter waves grow faster without limit, because animals move up "
    "their own gradient. In a run, the cell size sets the pattern.",
}
_LEFT_OUT = {
    "translation": "Sliding the pattern round the periodic landscape changes nothing, and is left "
    "out of the verdict.",
    "conserved total": "A total is conserved; the verdict is for disturbances that keep it.",
}


@dataclass(frozen=True, eq=False, repr=False)
class SteadyPattern(Result):
    """A steady pattern, and whether it lasts."""

    kind: str
    """"stable", "unstable", "metastable", "neutral", or "transient" if it is not steady."""
    pattern: xr.Dataset
    """Like one frame of a result. If transient, the state that was asked about."""
    state: Array
    """The same as (compartment, row, column), with 0 outside the habitat."""
    origin: str
    reason: str
    """The kind of the deciding disturbance, or why the pattern is transient."""
    rate: float | None = None
    """Of the fastest-growing disturbance, on the finest grid. None if its sign is unknown."""
    error: float | None = None
    """Of `rate`, or without one a bound on its size."""
    time_scale: float | None = None
    time_scale_is_bound: bool = False
    period: float | None = None
    drift: float | None = None
    """The fastest change of a density, as a share of its peak per unit of time."""
    drift_error: float | None = None
    distance: float | None = None
    """From the state asked about to the steady one, as a share of the peak density."""
    eigenvalues: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, dtype=complex))
    """On the scenario's own grid. In generations, multipliers."""
    eigenvalue_kinds: tuple[str, ...] = ()
    rounding: Array = field(default_factory=lambda: np.zeros(0))
    disturbance: xr.Dataset | None = None
    """The shape of the deciding one."""
    neutral: tuple[str, ...] = ()
    grids: tuple[tuple[tuple[int, ...], float | None], ...] = ()
    """The cells and the rate of each grid that was tried."""
    grid_matters: bool = False
    other: SteadyPattern | None = None
    """The state that Newton's method found instead."""

    json_keys = """kind reason rate error time_scale time_scale_is_bound period drift drift_error
        distance grid_matters species=pattern.species mean_density=pattern.mean_density
        segregation=pattern.segregation overlap=pattern.overlap other"""

    @property
    def generations(self) -> bool:
        return bool(self.pattern.attrs["time_kind"] == "generations")

    def summary(self) -> dict[str, Any]:
        values, neutral = self.eigenvalues, float(self.generations)
        # A sign that is only rounding is left out.
        real = np.where(abs(values.real - neutral) > self.rounding, values.real, neutral)
        rows = zip(real, values.imag, self.rounding, self.eigenvalue_kinds, strict=True)
        keys = ("real", "imaginary", "rounding", "kind")
        modes = [dict(zip(keys, row, strict=True)) for row in rows]
        parts = {"stages": "stage", "genotypes": "genotype", **{name: name for name in _PARTS}}
        return super().summary() | {
            **{key: plain(self.pattern[v]) for key, v in parts.items() if v in self.pattern},
            "multipliers" if self.generations else "eigenvalues": plain(modes),
            "grids": [{"cells": list(cells), "rate": rate} for cells, rate in self.grids],
        }

    def describe(self) -> str:
        if self.kind == "transient":
            return "\n".join(self._transient())
        lines = [
            f"{self.kind.capitalize()}. {self._meaning()}",
            f"The pattern: {self._densities()}. It differs from {self.origin} by "
            f"{self.distance:.1g} of the peak density.",
            *self._stages(),
            *self._hybrids(),
            *(_LEFT_OUT[kind] for kind in self.neutral),
            self._grids(),
        ]
        return "\n".join(lines).rstrip()

    def _densities(self) -> str:
        density = self.pattern["density"]
        cells = [dim for dim in density.dims if dim != "species"]
        if not density.max():
            return "no species is left"
        means = zip(density["species"].values, self.pattern["mean_density"].values, strict=True)
        words = "mean densities " + ", ".join(f"{mean:.5g} ({name})" for name, mean in means)
        if (density.max(cells) - density.min(cells) <= UNIFORM * density.max(cells)).all():
            return f"uniform, with {words}"
        if int((density.max(cells) > 0).sum()) < 2:
            return words
        return f"segregation {float(self.pattern['segregation']):.4f}, {words}"

    def _stages(self) -> list[str]:
        if "stage" not in self.pattern or not self.pattern["density"].max():
            return []
        means = self.pattern["stage_mean_density"]
        names = (means["species"].values, means["stage"].values)
        return [f"Mean densities by stage: {_by_stage(*names, means.values)}."]

    def _hybrids(self) -> list[str]:
        share = float(self.pattern.get("hybrid_share", 0.0))
        if not share > _NOBODY:
            return []
        genotypes = self.pattern["genotype_density"]
        highest = float((genotypes[1] / genotypes.sum("genotype")).max())
        return [
            f"Densities are ancestry. Hybrids are {100 * share:.3g}% of all individuals, and at "
            f"most {100 * highest:.3g}% in one place. Their deficit from random mating (F_IS) is "
            f"{_deficit(self.pattern['hybrid_deficit'])}."
        ]

    @property
    def _per(self) -> str:
        return "per generation" if self.generations else "per unit of time"

    @property
    def _time(self) -> str:
        return f"{self.time_scale:.3g} {'generations' if self.generations else 'units of time'}"

    def _meaning(self) -> str:
        if self.error is None and self.kind == "stable":
            return "Every small disturbance is gone after one generation."
        if self.error is None:
            return f"An {self.reason} grows without limit per head while rare, so it has no rate."
        if self.kind == "neutral":
            cause = (
                f"An {self.reason} neither grows nor fades while rare"
                if self.reason.startswith("invasion")
                else "It is one of a line of steady states, so a change in the species' totals "
                "or proportions is neither undone nor magnified"
            )
            return f"{cause} (the rate is 0 to within {self.error:.1g}). Nothing else grows."
        if self.drift:
            bound = "at least" if self.time_scale_is_bound else "about"
            trend = "" if self.rate is None else f" The drift {self._change('speeds up', 'slows')}."
            return (
                "The pattern is not quite steady: densities drift by up to "
                f"{with_error(self.drift, self.drift_error or 0)} of their peak {self._per}. It "
                f"stays much as it is for {bound} {self._time}.{trend}"
            )
        if self.rate is None:
            return (
                f"The slowest disturbance changes at a rate below {self.error:.1g} {self._per}, "
                "too small to tell from zero, so its sign is unknown. The pattern lasts for at "
                f"least {self._time}."
            )
        what = f"an {self.reason}" if self.reason.startswith("invasion") else "one disturbance"
        cycle = f", with swings of period {self.period:.4g}" if self.period else ""
        change = f"{self._change('grows', 'fades')}, by a factor of e in {self._time}{cycle}."
        return {
            "stable": f"Every small disturbance fades, so the pattern lasts. The slowest {change}",
            "unstable": f"The pattern does not last: {what} {change}",
            "metastable": f"The pattern lasts very long, but not for ever: {what} {change}",
        }[self.kind]

    def _change(self, rises: str, falls: str) -> str:
        rate = self.rate or 0.0
        verb = rises if rate > 0 else falls
        return f"{verb} at the rate {with_error(abs(rate), self.error or 0)} {self._per}"

    def _grids(self) -> str:
        if not self.grids:
            return ""
        if len(self.grids) == 1:
            return "The grid was not refined, so the error is that of rounding alone."
        rates = ", ".join(
            f"{'0 to rounding' if rate is None else f'{rate:.4g}'} on {cells_in_words(cells)}"
            for cells, rate in self.grids
        )
        return f"Leading rate by grid: {rates}."

    def _transient(self) -> list[str]:
        opening = f"Transient. No steady pattern was found near {self.origin}"
        if self.drift is None:
            finest = cells_in_words(self.grids[-1][0])
            return [
                f"{opening}, except one that the grid holds in place: it is steady on {finest}, "
                "and not on cells half as wide. Run it on a finer grid."
            ]
        lines = [
            f"{opening} ({self._densities()}), where densities still change by up to "
            f"{self.drift:.2g} of their peak {self._per}."
        ]
        if self.other is None:
            return [*lines, "It keeps its form but moves on. See `spatialri front` for its speed."]
        return [
            *lines,
            f"Newton's method leads to another state, {self.distance:.2g} of the peak density "
            f"away: {self.other._densities()}. That one is {self.other.kind} on this grid. "
            "Run for longer (run.until) to see where the pattern goes.",
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Branch(Result):
    """A steady pattern along a parameter, and where it is lost."""

    parameter: str
    start: float
    end: float
    first: SteadyPattern
    points: xr.Dataset | None = None
    """Over `step`: `value`, `rate` (NaN if only rounding), `drift`, densities and measures."""
    lost_at: float | None = None
    """On the scenario's own grid. None if the pattern reaches the end."""
    error: float | None = None
    reason: str | None = None
    """"fold", "instability", "speeding up", "drift", "extinction" or "flattening"."""
    culprit: str | None = None
    """The species that dies out or invades."""
    period: float | None = None
    """Of the oscillation that sets in."""
    other_grid: str = ""
    """What refining the grid showed, in words."""

    json_keys = "parameter start end lost_at error reason culprit period first"

    def pattern_at(self, step: int) -> xr.Dataset:
        """The pattern at one of the points, stretched to the size that the landscape has there.

        Args:
            step: The point's number, from 0. The last is -1.

        Returns:
            Its densities and measures, like one frame of a result.
        """
        if self.points is None:
            raise InputError("The pattern is transient, so it was not followed.")
        frame = self.points.isel(step=step)
        stretch = float(frame["value"]) / self.start if self.parameter == SIZE else 1.0
        for axis in {"x", "y"} & set(frame.dims):
            edge = float(frame[axis][0]) - frame[axis].attrs["cell_size"] / 2
            frame[axis] = edge + (frame[axis] - edge) * stretch
        return frame

    def summary(self) -> dict[str, Any]:
        names = ["value", "rate", "drift", "segregation", "mean_density"]
        names += [name for name in _PARTS if name in self.first.pattern]
        points = self.points and {name: self.points[name] for name in names}
        return super().summary() | {"points": plain(points)}

    def describe(self) -> str:
        opening = f"At {self.parameter} = {self.start:g}: {self.first.describe()}\n"
        if self.points is None:
            return f"{opening}There is no steady pattern to follow."
        if self.lost_at is None:
            unstable = self.first.kind == "unstable"
            kept = "it exists" if unstable else "it is not lost"
            ending = f"Followed to {self.parameter} = {self.end:g}, {kept} on the way."
            return f"{opening}{ending} {self.other_grid}".rstrip()
        place = f"{self.parameter} = {with_error(self.lost_at, self.error or 0)}"
        return f"{opening}The pattern is lost at {place}, {self._how()}. {self.other_grid}".rstrip()

    def _how(self) -> str:
        if self.reason == "extinction":
            return f"as {self.culprit} dies out"
        if self.reason != "instability":
            return _HOW[self.reason or ""]
        if self.culprit:
            return f"where {self.culprit} can invade it"
        if self.period:
            return f"where it starts to oscillate with a period of {self.period:.4g}"
        return "where it becomes unstable"


@dataclass(frozen=True, eq=False, repr=False)
class Relation(Result):
    """How fast a disturbance of one uniform state grows, by wavelength."""

    state: Array
    """The species or genotypes, each with its stages in turn, then any resources or predators."""
    kind: str
    """"stable", "neutral", or by the wave that grows fastest: "uniform", "pattern", and for
    ever shorter ones "short-wave", or "ill-posed" if their rate has no limit."""
    rate: float | None
    """Of the fastest-growing wave. None if there is no limit to its growth or its decay."""
    error: float | None
    wavelength: float | None
    """Of that wave; only for "pattern"."""
    wavelength_error: float | None
    period: float | None
    uniform_rate: float
    bands: tuple[tuple[float, float], ...]
    """The shortest and longest wavelength of each range that grows, from 0 and up to infinity."""
    fitting: tuple[float, float] | None
    """The wavelength and rate of the fastest wave that fits the landscape's edges."""
    curve: xr.DataArray
    """The rate of growth over `wavenumber`, which is 2 pi / wavelength."""
    disturbance: Array
    """How the fastest wave changes each entry of `state`, with the largest change 1. For an
    invasion it holds the invader's part alone."""
    _leading: Callable[[ArrayLike], NDArray[np.complex128]]
    _census: Census

    note = OldSpelling(" ".join)
    json_keys = """state kind grows rate error wavelength wavelength_error period uniform_rate bands
        note"""

    def rate_at(self, wavenumbers: ArrayLike) -> Array:
        """The rate of growth of waves with these wavenumbers.

        Args:
            wavenumbers: One or an array, each 2 pi / wavelength, per unit of length.

        Returns:
            The rates in the same shape: per unit of time, or the logarithm of a multiplier's size.
        """
        return np.asarray(self._leading(wavenumbers).real.reshape(np.shape(wavenumbers)))

    @property
    def grows(self) -> bool:
        return self.kind not in ("stable", "neutral")

    def summary(self) -> dict[str, Any]:
        fitting = self.fitting and dict(zip(("wavelength", "rate"), self.fitting, strict=True))
        values: dict[str, Any] = {"fitting": fitting}
        census = self._census
        if census.is_structured:
            values["density"] = self.density
        if census.stages:
            values["stage_density"] = census.by_stage(self.state)
        if census.hybrids:
            values |= {"genotype_density": self.genotype_density, "disturbance": self.disturbance}
        return {**super().summary(), **plain(values)}

    @property
    def density(self) -> Array:
        """Of each species, summed over its stages. With hybrids it is ancestry."""
        return self._census.densities(self.state)

    @property
    def genotype_density(self) -> Array:
        """Of the first species, its hybrids and the second. Without hybrids it is `density`."""
        return self._census.genotype_densities(self.state)

    @property
    def label(self) -> str:
        totals = point(self._census.populations.totals(self.state), 5)
        if not (self._census.hybrids and self.density.all()):
            return totals
        return f"{totals}, {'fused' if is_fused(self.genotype_density) else 'mixed'}"

    def _genotypes(self) -> str:
        census = self._census
        if not (census.hybrids and self.density.all()):
            return ""
        deficit = _deficit(float(hybrid_deficit(self.genotype_density)))
        return f"By genotype: {point(self.genotype_density, 5)}, so F_IS is {deficit}."

    @property
    def _invader(self) -> int | None:
        """The absent species whose ancestry the fastest wave brings in."""
        arrives = (self.density == 0) & (self._census.densities(self.disturbance) != 0)
        return int(arrives.argmax()) if arrives.any() else None

    @property
    def _trend(self) -> str:
        """With hybrids, what a growing wave does, in a few words for a legend."""
        census, change = self._census, self.disturbance
        if not (census.hybrids and self.grows):
            return ""
        if (invader := self._invader) is not None:
            return f"{census.species[invader]} invades"
        ancestry = census.densities(change)
        if (np.abs(ancestry) > _NO_CHANGE).any():
            return "ancestries part" if ancestry.prod() < 0 else "total density changes"
        return "hybrids' share changes" * bool(
            abs(census.genotype_densities(change)[1]) > _NO_CHANGE
        )

    def _wave(self) -> str:
        """What the fastest wave does to ancestry and to the genotypes."""
        census, change = self._census, self.disturbance
        if not self._trend:
            return ""
        ancestry, genotypes = census.densities(change), census.genotype_densities(change)
        if (invader := self._invader) is not None:
            share = round(50 * genotypes[1] / ancestry[invader], 1)
            carried = f", with {share:g}% of its ancestry in hybrids" * bool(share)
            return f"It is an invasion by {census.species[invader]}{carried}."
        largest = np.abs(genotypes).max()
        ratios = [point((each / largest).round(3) + 0.0) for each in (ancestry, genotypes)]
        return "It changes ancestry in the ratio {}, and the genotypes by {}.".format(*ratios)

    def _stages(self) -> str:
        census = self._census
        words = _by_stage(census.species, census.stages, census.by_stage(self.state))
        return words and f"By stage: {words}."

    def describe(self) -> str:
        parts = [self._meaning(), self._wave(), self._bands(), self._fit()]
        parts += [self._genotypes(), self._stages()]
        return f"{self.label}: {' '.join(filter(None, parts))}"

    def _meaning(self) -> str:
        if self.rate is None:
            return _WITHOUT_RATE.get(self.kind, _WITHOUT_RATE["ill-posed"])
        rate = f"{with_error(abs(self.rate), self.error or 0)} {self.curve.attrs['units']}"
        cycle = f", oscillating with a period of {self.period:.4g}" if self.period else ""
        if self.kind == "pattern":
            cause = " Without movement it would not grow." if self.uniform_rate <= 0 else ""
            length = with_error(self.wavelength or 0, self.wavelength_error or 0)
            return (
                f"a pattern forms. The wavelength {length} grows fastest, at {rate}{cycle}.{cause}"
            )
        return {
            "stable": f"stable. Every wave fades, the slowest at {rate}.",
            "neutral": "neutral. No wave grows, but not all fade.",
            "uniform": f"unstable. An even disturbance grows fastest, at {rate}{cycle}, so no "
            "wavelength is preferred.",
            "short-wave": f"unstable. Ever shorter waves grow fastest, approaching {rate}, since "
            "nothing smooths what does not move. In a run, the cell size sets the pattern.",
        }[self.kind]

    def _bands(self) -> str:
        def words(low: float, high: float) -> str:
            if high == np.inf:
                return f"above {low:.4g}" if low else "of any size"
            return f"from {low:.4g} to {high:.4g}" if low else f"below {high:.4g}"

        ranges = " and ".join(words(*band) for band in self.bands[:3])
        more = ", among others," if len(self.bands) > 3 else ""
        return f"Wavelengths {ranges}{more} grow." if ranges else ""

    def _fit(self) -> str:
        if self.fitting is None:
            return ""
        wavelength, rate = self.fitting
        if rate <= 0:
            return "None of those fits this landscape, so here the state holds."
        which = f"has wavelength {wavelength:.5g}" if wavelength < np.inf else "is even"
        return f"The fastest that fits this landscape {which} and grows at {rate:.5g}."


@dataclass(frozen=True, eq=False, repr=False)
class Dispersion(Result, Sequence[Relation]):
    """A sequence with one Relation for each uniform equilibrium."""

    relations: tuple[Relation, ...]
    variables: tuple[str, ...]

    notes = OldSpelling(tuple)
    json_keys = "variables equilibria=relations notes"

    def __getitem__(self, index: Any) -> Any:
        return self.relations[index]

    def __len__(self) -> int:
        return len(self.relations)

    def describe(self) -> str:
        if not self.relations:
            return "This model has no uniform equilibrium, and so no dispersion relation."
        census = self[0]._census
        opening = f"Small waves on each uniform equilibrium ({', '.join(census.populations.names)})"
        if census.hybrids:
            opening += f", by ancestry.\nThe genotypes are ({', '.join(census.genotypes)})"
        return "\n".join([f"{opening}:", *(paragraph(str(relation), "    ") for relation in self)])


def _by_stage(species: Iterable[str], stages: Iterable[str], densities: Array) -> str:
    """As in "larva 9.4, adult 23.5 (u)", for whatever is there."""
    stages = list(stages)
    rows = (
        ", ".join(
            f"{stage} {n:.5g}"
            for stage, n in zip(stages, row, strict=False)
            if n > _NOBODY * row.max()
        )
        for row in densities
    )
    return "; ".join(f"{row} ({name})" for name, row in zip(species, rows, strict=True) if row)


def _deficit(value: Any) -> str:
    """Of hybrids, without the rounding that would hide a zero."""
    return f"{round(float(value), 4) + 0.0:.3g}"


def cells_in_words(cells: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, cells))} cells"


def as_dataset(discretisation: Discretisation, state: Array) -> xr.Dataset:
    """Laid out like one frame of a result."""
    landscape, model = discretisation.landscape, discretisation.system.model
    axes, census = ("y", "x")[2 - landscape.dimensions :], discretisation.census
    values = np.where(landscape.mask, state, np.nan).reshape(len(state), *landscape.shape)
    variables: dict[str, Any] = {"density": (("species", *axes), census.densities(values))}
    for name, own in zip(census.fields, values[census.organisms :], strict=True):
        attrs: dict[str, Any] = {"long_name": name.replace("_", " "), "role": "field"}
        variables[name] = (axes, own, attrs)
    coords = census.coordinates
    if census.stages:
        variables["stage_density"] = (("species", "stage", *axes), census.by_stage(values))
    if census.hybrids:
        variables["genotype_density"] = (("genotype", *axes), census.genotype_densities(values))
    if census.hybrids and census.stages:
        dims = ("genotype", "stage", *axes)
        variables["genotype_stage_density"] = (dims, census.by_genotype(values))
    for axis, name in enumerate("xy"[: landscape.dimensions]):
        attrs = {"cell_size": landscape.steps[axis], **axis_attributes(landscape, axis)}
        coords[name] = (name, landscape.centres(axis), attrs)
    return xr.Dataset(variables, coords, {"time_kind": model.time})


def measured(discretisation: Discretisation, state: Array) -> xr.Dataset:
    """As `as_dataset`, with mean densities, segregation and the other measures of a result."""
    census, landscape = discretisation.census, discretisation.landscape
    measures = measure(census.densities(state)[None], landscape)
    added = {name: (("species",) * (each.ndim - 1), each[0]) for name, each in measures.items()}
    if census.stages:
        added["stage_mean_density"] = (("species", "stage"), landscape.mean(census.by_stage(state)))
    if census.hybrids:
        genotypes = census.genotype_densities(state)
        found = measure_hybrids(genotypes[None], landscape)
        added |= {name: ((), found[name][0]) for name in OF_HYBRIDS}
        added["genotype_mean_density"] = (("genotype",), landscape.mean(genotypes))
    return as_dataset(discretisation, state).assign(added)
