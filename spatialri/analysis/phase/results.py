"""The results of the analyses of the well-mixed model, and their sentences."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.phase.dynamics import HIGHEST, LOWEST, Dynamics, Mask
from spatialri.analysis.results import OldSpelling, Result
from spatialri.markup import declared_values, plain
from spatialri.model.census import Census
from spatialri.model.hybrids import FUSED_DEFICIT, hybrid_deficit
from spatialri.numerics import TINY, Array
from spatialri.wording import listed, number, paragraph, point, table, who

if TYPE_CHECKING:
    import xarray as xr

Eigenvalues: TypeAlias = NDArray[Any]
"""Real or complex."""

STABLE, UNSTABLE, NEUTRAL, UNDECIDED = "stable", "unstable", "neutral", "undecided"


# Why a list of equilibria may not be complete.
NOT_POLYNOMIAL = "the rates are not ratios of polynomials"
NOT_SIMPLE = "some equilibria are not isolated, simple roots"
TOO_HARD = "the proof ran out of steps"
EVOLVING = "traits evolve"
UNEVEN = "the rates are averages over many kinds of place"

# Remarks on a fate.
ON_CONTINUUM = "It is one of a continuum: another start ends on another."
ON_SADDLE = "A small disturbance, or the arrival of what is absent, would lead elsewhere."
UNSTABLE_CYCLE = "The cycle is unstable: a small disturbance would lead elsewhere."
NEUTRAL_CYCLE = "The cycle is neutral: another start gives another cycle."
LONG_CYCLE = "It is quasi-periodic, or a cycle too long to detect."
TRANSIENT_CHAOS = "Chaos can be a long transient: a later `until` follows it further."
HETEROCLINIC = (
    "Densities fall to almost nothing and recover, as on a heteroclinic cycle. A real population "
    "would be lost."
)
TRAITS_MOVE_ON = (
    "The densities are at rest, but traits are still moving. They do so for ever where nothing "
    "selects against extremes."
)

SHARED_AS_ALONE = "A species starts with its stages in the shares of its equilibrium alone."
STARTS_PURE = "The species start pure, without hybrids."

# Remarks on a minimum frequency.
ALL_STAGES_COUNT = "All stages count, and it arrives with its own as at its equilibrium alone."
LOST_AGAIN = "It is lost again from some higher frequencies."
AT_THEIR_PEAK = "The residents oscillate, and it arrives at their peak: other moments differ."
_ONLY_BRACKETED = "The threshold is only known to lie between those two frequencies."

_ANCESTRY = "A species' density is its ancestry, in which a hybrid counts half."

_LOST, _WIDE, _SAME_TRAIT = 1e-6, 1e-4, 1e-6


def stages_entry(stages: Sequence[str]) -> dict[str, Any]:
    """For the JSON of a model with a life cycle."""
    return {"stages": list(stages)} if stages else {}


def is_fused(genotypes: Array | None) -> bool:
    """From the densities (genotype, ...), summed over any moments."""
    return genotypes is not None and bool(hybrid_deficit(genotypes) <= FUSED_DEFICIT)


def trait_words(traits: dict[str, Array], digits: int = 6) -> str:
    """As in "z = (0.5, none)"."""
    return listed(
        f"{name} = {point(means, digits)}".replace("nan", "none") for name, means in traits.items()
    )


def who_is_there(species: Sequence[str], present: Mask, genotypes: Array | None) -> str:
    """As `who`, and with hybrids whether the two species are fused."""
    return who(species, present) + ", fused" * is_fused(genotypes)


class Part:
    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them."""
        return dict(plain(declared_values(self)))


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Result):
    """One equilibrium, or a whole line or surface of them, of which `state` is then one point."""

    density: Array
    """Of the species, each the sum of its stages. With hybrids it is ancestry."""
    state: Array
    """The species, or else their genotypes and stages, and then any resources or predators."""
    eigenvalues: Eigenvalues
    """Of the Jacobian, the leading one first. In generations they are multipliers."""
    stability: str
    """stable, unstable, neutral (on a line that attracts) or undecided."""
    kind: str
    """node, focus, saddle, source, non-hyperbolic, singular (no Jacobian), line or surface."""
    dimension: int = 0
    points: Array | None = None
    """States in order along a line, or scattered over a surface: (point, variable)."""
    ends: Array | None = None
    """The two ends of a line, unless it is closed."""
    stage_density: Array | None = None
    """(species, stage), in the order of the model's `stages`. None without a life cycle."""
    genotype_density: Array | None = None
    """The first species' pure individuals, hybrids, and the second's. None without hybrids."""
    traits: dict[str, Array] = field(default_factory=dict)
    """By name, each species' mean. NaN for one that is absent."""
    invader_traits: dict[str, Array] = field(default_factory=dict)
    """Likewise for the absent: the mean that each evolves to from its start while it is rare."""
    _variables: Array | None = None
    """The `state` as the analyses hold it, with the levels of traits."""

    json_keys = "density stable stability kind state eigenvalues dimension note"
    note = OldSpelling(" ".join)

    @property
    def stable(self) -> bool:
        """True only if every small disturbance is known to fade."""
        return self.stability == STABLE

    @property
    def fused(self) -> bool:
        """Whether hybrids are there, and reach half of their share under random mating."""
        return is_fused(self.genotype_density)

    @property
    def _totals(self) -> Array:
        """The species, and then the fields."""
        genotypes = self.density if self.genotype_density is None else self.genotype_density
        stages = 1 if self.stage_density is None else self.stage_density.shape[1]
        return np.append(self.density, self.state[len(genotypes) * stages :])

    def describe(self) -> str:
        words = (point(self._totals), trait_words(self.traits), self.stability, self.kind)
        return ", ".join(filter(None, [*words, "fused" * self.fused]))

    def __str__(self) -> str:
        return ": ".join([self.describe(), *self.remarks])

    def summary(self) -> dict[str, Any]:
        values: dict[str, Any] = {"eigenvalues": self.eigenvalues.astype(complex)}
        if self.ends is not None:
            values["ends"] = self.ends
        if self.stage_density is not None:
            values["stage_density"] = self.stage_density
        if self.genotype_density is not None:
            values |= {"genotype_density": self.genotype_density, "fused": self.fused}
        if self.traits:
            values |= {"traits": self.traits, "invader_traits": self.invader_traits}
        return {**super().summary(), **plain(values)}


def as_continuum(
    dynamics: Dynamics,
    middle: Equilibrium,
    dimension: int,
    points: Array,
    ends: Array | None,
    partly_attracting: bool,
) -> Equilibrium:
    """A line or surface of equilibria, from one of them."""
    kind = "line" if dimension == 1 else "surface"
    note = f"one point of a {kind} of equilibria"
    if dynamics.traits and ends is not None and not np.isfinite(ends).all():
        ends = None  # Where a trait has no bound, the densities at that end are not known.
    if dimension > 1:
        note += f" with {dimension} dimensions"
    elif ends is not None and not (dynamics.traits and np.allclose(*dynamics.totals(ends.T).T)):
        note += f" from {point(dynamics.totals(ends[0]))} to {point(dynamics.totals(ends[1]))}"
    count = len(dynamics.variables)
    if np.ptp(points[:, count:], axis=0).max(initial=0) > _SAME_TRAIT:
        note += ", over which traits differ"
    points, ends = points[:, :count], None if ends is None else ends[:, :count]
    if partly_attracting:
        middle, note = replace(middle, stability=NEUTRAL), f"{note}; only part of it attracts"
    elif middle.stability == NEUTRAL:
        note += "; a disturbed population returns to it, but at another point"
    return replace(
        middle, kind=kind, dimension=dimension, points=points, ends=ends, remarks=(note,)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, from the emptiest to the fullest."""

    found: tuple[Equilibrium, ...]
    doubts: tuple[str, ...]
    """Why the search may have missed some."""
    dynamics: Dynamics = field(repr=False)
    """What figures and trajectories are computed from."""

    json_keys = (
        "equilibria=found species=dynamics.species_names variables time=dynamics.model.time "
        "complete"
    )

    def __post_init__(self) -> None:
        vars(self)["remarks"] = (*[self._completeness()] * bool(self.doubts), *self.remarks)
        super().__post_init__()

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks, apart from that on a search."""
        return tuple(remark for remark in self.remarks if remark != self._completeness())

    def summary(self) -> dict[str, Any]:
        notes = {"notes": [self._completeness(), *self.notes]}
        if self.dynamics.hybrids:
            notes["genotypes"] = list(self.dynamics.system.census.genotypes)
        return super().summary() | notes | stages_entry(self.dynamics.stages)

    @property
    def complete(self) -> bool:
        """Whether it is proved that there are no others with densities from 1e-30 to 1e30."""
        return not self.doubts

    @property
    def variables(self) -> tuple[str, ...]:
        return self.dynamics.variables

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Equilibrium]: ...
    def __getitem__(self, index: int | slice) -> Equilibrium | Sequence[Equilibrium]:
        return self.found[index]

    def __len__(self) -> int:
        return len(self.found)

    def describe(self) -> str:
        dynamics = self.dynamics
        values = "multipliers" if dynamics.generations else "eigenvalues"
        values = "leading " * bool(dynamics.stages) + values
        traits, species = dynamics.system.census.traits, range(dynamics.species)
        headings = [*dynamics.total_names, *(f"{name}_{i + 1}" for name in traits for i in species)]
        rows = [["", *headings, "stability", "kind", values]]
        for place, one in enumerate(self, 1):
            shown = [
                number(value, 4).replace(f"{value.imag:+.4g}i", f"±{value.imag:.4g}i")
                for value in one.eigenvalues
                if value.imag >= 0
            ][: len(dynamics.members.parts) + len(dynamics.traits)]
            cells = [*map(number, dynamics.totals(one.state))] + [
                number(one.traits[name][i])
                if one.density[i]
                else f"[{number(one.invader_traits[name][i], 4)}]"
                for name in traits
                for i in species
            ]
            rows.append([str(place), *cells, one.stability, one.kind, ", ".join(shown)])
        notes = [f"{place}: {one.note}." for place, one in enumerate(self, 1) if one.note]
        lines = [*self._by_genotype(), *self._by_stage()]
        lines += [paragraph(note, "   ") for note in notes]
        lines += [paragraph(self._completeness())] * self.complete
        return "\n".join([paragraph(self._headline()), *(table(rows) if self else []), *lines])

    def _by_genotype(self) -> list[str]:
        rows = [
            [str(place), *map(number, one.genotype_density), "fused" * one.fused]
            for place, one in enumerate(self, 1)
            if one.genotype_density is not None and one.density.all()
        ]
        if not rows:
            return []
        heading = ["", *self.dynamics.system.census.genotypes, ""]
        return [f"{_ANCESTRY} By genotype:", *table([heading, *rows])]

    def _by_stage(self) -> list[str]:
        census = self.dynamics.system.census
        counted = [stage in census.counted for stage in census.stages]
        rows = [
            [str(place), name, *map(number, own[counted])]
            for place, one in enumerate(self, 1)
            if one.stage_density is not None
            for name, own in zip(self.dynamics.species_names, one.stage_density, strict=True)
            if own.any()
        ]
        return ["By stage:", *table([["", "", *census.counted], *rows])] if rows else []

    def _headline(self) -> str:
        species = self.dynamics.species_names
        points = sum(not one.dimension for one in self)
        parts = [f"{points or 'no'} equilibri{'um' if points == 1 else 'a'}"]
        for kind in ("line", "surface"):
            if count := sum(one.kind == kind for one in self):
                sets = f"a {kind}" if count == 1 else f"{count} {kind}s"
                parts.append(f"{sets} of equilibria")
        named = [
            (who_is_there(species, one.density > 0, one.genotype_density), one)
            for one in self
            if one.stable
        ]
        counts = Counter(name for name, _ in named)
        stable = [
            name
            if counts[name] == 1
            else " with ".join(
                filter(None, [f"{name} at {point(one.density, 4)}", trait_words(one.traits, 4)])
            )
            for name, one in named
        ]
        verdict = f"Stable: {'; '.join(stable)}." if stable else "None is stable on its own."
        if all(one.stability == UNSTABLE for one in self):
            verdict = "None is stable: `spatialri fate` (sr.phase.fate) shows what happens instead."
        return f"Well mixed, this model has {listed(parts)}. {verdict}"

    def _completeness(self) -> str:
        if self.complete:
            return (
                f"The list is complete: no other equilibrium has its densities between {LOWEST:g} "
                f"and {HIGHEST:g}."
            )
        return (
            "This is a search from many starts, not a proof that there are no others, because "
            f"{listed(self.doubts)}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Fate(Result):
    """What one well-mixed start ends on."""

    kind: str
    """equilibrium, cycle, quasi-periodic, chaos, unbounded or unsettled."""
    variables: tuple[str, ...]
    species: tuple[str, ...]
    generations: bool
    times: Array
    states: Array
    """The whole trajectory, (variable, moment)."""
    attractor: Array
    """States on what it ends on, evenly in time; those of its last stretch if it is unsettled."""
    equilibrium: Equilibrium | None = None
    period: float | None = None
    lyapunov: float | None = None
    """The largest Lyapunov exponent; for a cycle, the largest across it."""
    lyapunov_error: float | None = None
    stages: tuple[str, ...] = ()
    """With a life cycle, the `variables` are these stages of each genotype, and then the fields."""
    traits: dict[str, Array] = field(default_factory=dict)
    """By name, the whole trajectory of the means, (species, moment). NaN for the absent."""
    _last_traits: dict[str, Array] = field(default_factory=dict)
    """Likewise on the attractor."""
    _census: Census = field(default_factory=lambda: Census(()))

    json_keys = (
        "kind settled species variables present lost_at equilibrium period lyapunov "
        "lyapunov_error note"
    )
    note = OldSpelling(" ".join)

    def summary(self) -> dict[str, Any]:
        def measures(states: Array, ending: Array) -> dict[str, Any]:
            ranges = {"mean": ending.mean(1), "lowest": ending.min(1), "highest": ending.max(1)}
            return ranges | {"start": states[:, 0]}

        values = measures(self.states, self.attractor) | {"followed_until": float(self.times[-1])}
        census = self._census
        if census.is_structured:
            values["density"] = measures(self.density, census.densities(self.attractor))
        if census.hybrids:
            both = map(census.genotype_densities, (self.states, self.attractor))
            values |= {"genotypes": census.genotypes, "genotype_density": measures(*both)}
            values["fused"] = self.fused
        if self.traits:
            last = self._last_traits
            values["traits"] = {
                name: measures(own, last[name]) for name, own in self.traits.items()
            }
        return {**super().summary(), **plain(values), **stages_entry(self.stages)}

    def _totals(self, states: Array) -> Array:
        """The species, and then the fields."""
        return self._census.populations.totals(states) if self._census.is_structured else states

    @property
    def density(self) -> Array:
        """The whole trajectory of the species, (species, moment), each the sum of its stages.

        With hybrids it is ancestry.
        """
        return self._totals(self.states)[: len(self.species)]

    @property
    def fused(self) -> bool:
        """Whether at the end hybrids reach half of their share under random mating, on average."""
        census = self._census
        return census.hybrids and is_fused(census.genotype_densities(self.attractor))

    @property
    def settled(self) -> bool:
        """Whether it has come to rest on an equilibrium that is not unstable."""
        return self.equilibrium is not None and self.equilibrium.stability in (STABLE, NEUTRAL)

    @property
    def present(self) -> Mask:
        """For each species, whether it is there at the end."""
        return np.asarray(self._totals(self.attractor)[: len(self.species)].any(axis=1))

    @property
    def trajectory(self) -> xr.DataArray:
        import xarray as xr

        coords = {"time": self.times, "variable": list(self.variables)}
        return xr.DataArray(self.states.T, coords, ("time", "variable"), name="density")

    @property
    def lost_at(self) -> list[float | None]:
        """About when each lost species fell for good below a millionth of its peak."""
        moments = []
        for densities, present in zip(self.density, self.present, strict=True):
            above = np.flatnonzero(densities > _LOST * densities.max())
            lost = not present and len(above) and above[-1] + 1 < len(self.times)
            moments.append(float(self.times[above[-1] + 1]) if lost else None)
        return moments

    def describe(self) -> str:
        first = trait_words({name: own[:, 0] for name, own in self.traits.items()})
        start = " with ".join(filter(None, [point(self._totals(self.states[:, 0])), first]))
        sentences = [f"From {start}, well mixed, {self._ending()}."]
        if self.equilibrium and self.traits and self.present.any():
            sentences.append(f"It ends with {trait_words(self.equilibrium.traits)}.")
        for name, time in zip(self.species, self.lost_at, strict=True):
            if time is not None:
                sentences.append(f"It loses {name} at about t = {time:.3g}.")
        lines = [paragraph(sentences)]
        has_parts = (
            self.present.any() if self.stages else self._census.hybrids and self.present.all()
        )
        if self.kind not in ("equilibrium", "unbounded"):
            rows = [["", "lowest", "mean", "highest"]]
            for name, values in self._rows():
                measures = (values.min(), values.mean(), values.max())
                shown = ("<1e-300" if 0 < m < TINY else number(m, 4) for m in measures)
                rows.append([name, *shown])
            lines += table(rows)
        elif self.kind == "equilibrium" and has_parts:
            lines += table([[name, number(values[0])] for name, values in self._rows()])
        return "\n".join(lines)

    def _rows(self) -> Iterator[tuple[str, Array]]:
        """On the attractor: each species with its stages and traits, the genotypes, the fields."""
        census, first = self._census, self._census.organisms
        for index, name in enumerate(self.species):
            yield name + " (ancestry)" * census.hybrids, self._totals(self.attractor)[index]
            if not self.present[index]:
                continue
            for at in census.populations.pure(index) if self.stages else ():
                stage = at % census.per_species
                yield f"  {self.stages[stage]}", census.by_stage(self.attractor)[index, stage]
            yield from ((f"  {trait}", own[index]) for trait, own in self._last_traits.items())
        if census.hybrids and self.present.all():
            names = (f"pure {self.species[0]}", "hybrids", f"pure {self.species[1]}")
            yield from zip(names, census.genotype_densities(self.attractor), strict=True)
        yield from zip(self.variables[first:], self.attractor[first:], strict=True)

    def _ending(self) -> str:
        left = who(self.species, self.present) + ", fused" * self.fused
        until = f"t = {self.times[-1]:.6g}"
        if self.equilibrium is not None:
            stability = self.equilibrium.stability
            state = point(self._totals(self.equilibrium.state))
            return f"the model ends on the {stability} equilibrium {state}, with {left}"
        if self.period is not None:
            unit = " generations" * self.generations
            return f"the model ends on a cycle of period {self.period:.6g}{unit}, with {left}"
        if self.kind == "unbounded":
            return "density grows without bound"
        if self.kind == "unsettled":
            return f"the model has not settled by {until}"
        exponent = f"Lyapunov exponent {self.lyapunov:.3g} ± {self.lyapunov_error:.1g}"
        motion = "is chaotic" if self.kind == "chaos" else "oscillates without repeating"
        return f"the model {motion} up to {until} ({exponent}), with {left}"


@dataclass(frozen=True, eq=False)
class Destination:
    """Where starts end: an attractor, or the reason why they reach none."""

    kind: str
    """equilibrium, line, surface, cycle, quasi-periodic, chaos; unsettled, unbounded, undefined."""
    name: str
    present: Mask | None = None
    """For each species whether it persists; None where that is not known."""
    equilibrium: Equilibrium | None = None
    fate: Fate | None = None

    @classmethod
    def of_equilibrium(cls, one: Equilibrium, species: Sequence[str]) -> Destination:
        name = who_is_there(species, one.density > 0, one.genotype_density)
        kind = one.kind if one.dimension else "equilibrium"
        if one.dimension:
            name += f" on a {kind} of equilibria"
        elif one.state.any():
            name += f" at {point(one.density, 4)}"
        return cls(kind, name, one.density > 0, one)

    @classmethod
    def of_fate(cls, fate: Fate) -> Destination:
        motion = {"chaos": "in chaos, for as long as followed"}.get(fate.kind, fate.kind)
        if fate.period:
            motion = f"on a cycle of period {fate.period:.4g}"
        name = f"{who(fate.species, fate.present)}{', fused' * fate.fused} {motion}"
        return cls(fate.kind, name, fate.present, fate=fate)


NO_ATTRACTOR = (
    Destination("unsettled", "not settled in the time followed"),
    Destination("unbounded", "growth without bound"),
    Destination("undefined", "a density turns negative or undefined"),
)


@dataclass(frozen=True, eq=False)
class Basin(Part):
    """The starts that end on one attractor."""

    destination: Destination
    share: float
    interval: tuple[float, float]
    """The 95% interval of the share, for the error of sampling."""

    json_keys = (
        "name kind share interval present density=equilibrium.density "
        "period=destination.fate.period lyapunov=destination.fate.lyapunov"
    )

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
    def present(self) -> Mask | None:
        """For each species whether it persists; None for starts whose end is not known."""
        return self.destination.present


@dataclass(frozen=True, eq=False, repr=False)
class Basins(Result):
    """The share of starts that ends on each attractor."""

    basins: tuple[Basin, ...]
    """The largest first."""
    upper: Array
    """Each species starts evenly between 0 and this."""
    starts: xr.Dataset
    """`density` (start, species), and `basin` (start), its place in `basins`."""
    equilibria: Equilibria

    json_keys = (
        "basins coexistence species=equilibria.dynamics.species_names upper "
        "samples=starts.start.size notes=remarks"
    )

    @property
    def coexistence(self) -> float:
        """The share of starts from which every species persists."""
        return sum(b.share for b in self.basins if b.present is not None and b.present.all())

    def describe(self) -> str:
        dynamics = self.equilibria.dynamics
        limits = zip(dynamics.species_names, self.upper, strict=True)
        region = listed([f"{name} from 0 to {top:.4g}" for name, top in limits])
        fields = " Fields start as in a run." * bool(dynamics.fields)
        rows = [["share", "95% interval", "ends with"]]
        for basin in self.basins:
            low, high = basin.interval
            rows.append([f"{basin.share:.1%}", f"{low:.1%} to {high:.1%}", basin.name])
        opening = f"Of {self.starts.sizes['start']} random starts, well mixed, with {region}:"
        stages = f" {SHARED_AS_ALONE}" * bool(dynamics.stages)
        pure = f" {STARTS_PURE}" * bool(dynamics.hybrids)
        closing = paragraph(f"The shares depend on that box.{pure}{stages}{fields}")
        return "\n".join([paragraph(opening), *table(rows), closing])


@dataclass(frozen=True, eq=False, repr=False)
class MinimumFrequency(Result):
    """The lowest starting frequency from which a species persists."""

    species: str
    frequency: float | None
    """0 if it persists from the lowest frequency tried, and None if it is lost from all."""
    bracket: tuple[float, float] | None
    """The highest frequency seen to fail below the lowest seen to persist, and that one."""
    total: float
    """The summed density of the starts."""
    ends_with: str | None
    """What follows from just above the threshold."""

    json_keys = "species frequency bracket total ends_with note"
    note = OldSpelling(" ".join)

    def __post_init__(self) -> None:
        vars(self)["remarks"] = (_ONLY_BRACKETED * self._is_wide, *self.remarks)
        super().__post_init__()

    @property
    def _is_wide(self) -> bool:
        low, high = self.bracket or (0.0, 0.0)
        return bool(self.frequency) and high - low > _WIDE * high * (1 - low)

    def describe(self) -> str:
        if self.bracket is None:
            verdict = "is lost from every starting frequency."
        elif self.frequency == 0:
            verdict = (
                f"persists from the lowest frequency tried, {self.bracket[1]:.0e}. "
                f"That ends with {self.ends_with}."
            )
        elif self._is_wide:
            verdict = (
                f"is lost from a frequency of {self.bracket[0]:.4g}, and persists from "
                f"{self.bracket[1]:.4g}, to end with {self.ends_with}."
            )
        else:
            verdict = (
                f"persists from a frequency of {self.frequency:.5g}, and is lost from below. "
                f"Just above it, the model ends with {self.ends_with}."
            )
        opening = f"Well mixed, at a total density of {self.total:.6g}, {self.species}"
        return paragraph([opening, verdict])
