"""The results of coexistence theory, and their sentences."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialri.analysis.phase.basins import basins_of
from spatialri.analysis.phase.results import Basins, Equilibria
from spatialri.analysis.results import OldSpelling, Result
from spatialri.errors import InputError
from spatialri.markup import plain
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.model.rates import CANCELLATION
from spatialri.numerics import Array
from spatialri.wording import amount, line_by_line, listed, point

_STABILITY = {True: "stable", False: "not stable", None: "undecided"}
_REGIONS = {
    "coexistence": "in the region of coexistence: each species can invade the other",
    "priority effect": "in the region of priority effects: neither species can invade the other",
    "first wins": "where {0} can invade and {1} cannot",
    "second wins": "where {1} can invade and {0} cannot",
    "boundary": "on a boundary, where an invasion rate is zero and does not decide",
}
_DEPENDENCE = {
    "negative": "frequency dependence is negative: a species does better the rarer it is.",
    "positive": "frequency dependence is positive: a species does better the commoner it is.",
    "both": "frequency dependence is positive at some frequencies and negative at others.",
    "none": "there is no frequency dependence.",
}
OUTCOMES = {
    "coexistence": "coexistence",
    "contingent coexistence": "coexistence or loss, depending on the start",
    "priority effect": "either species wins, depending on the start",
    "first wins": "{0} wins",
    "second wins": "{1} wins",
    "extinction": "both die out",
    "no stable equilibrium": "no stable equilibrium",
}
_LEVEL = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Outlook(Result):
    """What decides the outcome where invasion does not: the stable points and their basins."""

    points: tuple[Array, ...]
    """The densities at each stable equilibrium that has every species."""
    _equilibria: Equilibria

    json_keys = "points basins"

    @cached_property
    def basins(self) -> Basins | None:
        """Found on first use. None if no species has a stable equilibrium to settle on."""
        if not any(e.stable and e.density.any() for e in self._equilibria):
            return None
        return basins_of(self._equilibria)

    def describe(self) -> str:
        if self.basins is None:
            return "No equilibrium with a species is stable; sr.phase.fate shows what happens."
        stable = "No coexistence point is stable."
        if self.points:
            stable = f"They coexist stably at {listed(map(point, self.points))}."
        ends = listed(f"{basin.share:.1%} end with {basin.name}" for basin in self.basins.basins)
        sample = f"Of {self.basins.starts.sizes['start']} random starts"
        return line_by_line([stable, f"{sample} up to {point(self.basins.upper)}, {ends}."])


@dataclass(frozen=True, eq=False, repr=False)
class NicheDifference(Result):
    """The niche and fitness differences of two species."""

    species: tuple[str, ...]
    sensitivities: tuple[float, ...] | None
    """The share of its growth that each species, when rare, loses to the other as resident."""
    error: float
    """Of both differences, where they rest on a mean over a resident's fluctuations."""
    scale: str | None
    """The form of competition whose scale growth is measured on."""
    region: str | None
    """coexistence, priority effect, first wins, second wins or boundary."""
    why_undefined: str | None
    outlook: Outlook | None
    """What decides the outcome, if the differences are undefined or miss a coexistence point."""

    json_keys = (
        "species niche_difference fitness_difference niche_overlap fitness_ratio "
        "sensitivities error scale region why_undefined outlook"
    )

    def __post_init__(self) -> None:
        why = f"Niche and fitness differences are undefined: {self.why_undefined}."
        vars(self)["remarks"] = (why * bool(self.why_undefined), *self.remarks)
        super().__post_init__()

    @property
    def niche_overlap(self) -> float | None:
        return math.sqrt(math.prod(self.sensitivities)) if self.sensitivities else None

    @property
    def fitness_ratio(self) -> float | None:
        if not self.sensitivities:
            return None
        return math.sqrt(self.sensitivities[1] / self.sensitivities[0])

    @property
    def niche_difference(self) -> float | None:
        return None if self.niche_overlap is None else _rounded(-math.log(self.niche_overlap))

    @property
    def fitness_difference(self) -> float | None:
        return None if self.fitness_ratio is None else _rounded(math.log(self.fitness_ratio))

    def describe(self) -> str:
        niche, fitness = self.niche_difference, self.fitness_difference
        if niche is None or fitness is None or self.region is None:
            said = [self.remarks[0]]
        else:
            said = [
                f"The niche difference is {amount(niche)} (overlap {amount(math.exp(-niche))}) and "
                f"the fitness difference {amount(fitness)}, on the {self.scale} scale.",
                f"The residents fluctuate, so both may be off by {self.error:.1g}."
                * (self.error > 0),
                f"That lies {_REGIONS[self.region].format(*self.species)}.",
            ]
        return line_by_line([*said, str(self.outlook or "")])

    def __str__(self) -> str:
        return line_by_line([self.describe(), *self.remarks[bool(self.why_undefined) :]])


def _rounded(difference: float) -> float:
    return difference if abs(difference) > CANCELLATION else 0.0


@dataclass(frozen=True, eq=False)
class Meeting:
    """Where the isoclines of two species cross."""

    species: tuple[str, str]
    fields: Array
    impacts: Array
    """(species, field): what one individual of each adds to each field's rate of change."""
    density: Array | None
    """The densities that hold the fields there, if the supply lies between the impacts."""
    stabilising: bool
    """Whether each species has the greater effect on the field that limits it more."""


@dataclass(frozen=True, eq=False, repr=False)
class Isoclines(Result):
    """Zero net growth isoclines and impact vectors, in the plane of two fields."""

    species: tuple[str, ...]
    fields: tuple[str, ...]
    curves: xr.Dataset
    """`isocline` and `impact` over (species, field, point); NaN where there is no isocline."""
    supply: Array
    """The fields without any species."""
    meetings: tuple[Meeting, ...]
    direct: bool
    """Whether growth also depends on the species' own densities, which the isoclines leave out."""

    json_keys = "species fields supply intercepts direct meetings"

    @property
    def intercepts(self) -> Array:
        """(species, field): the level of a field at which, by itself, it gives zero growth: R*."""
        isocline = self.curves["isocline"].values
        return np.stack([isocline[:, 0, 0], isocline[:, 1, -1]], axis=1)

    def describe(self) -> str:
        said = [f"Without any species, {listed(self.fields)} rest at {point(self.supply)}."]
        for name, levels in zip(self.species, self.intercepts, strict=True):
            known = [(f, v) for f, v in zip(self.fields, levels, strict=True) if np.isfinite(v)]
            if known:
                levels = " or ".join(f"{field} alone at {amount(v)}" for field, v in known)
                said.append(f"{name} breaks even with {levels}.")
        for meeting in self.meetings:
            said.append(
                f"The isoclines of {listed(meeting.species)} cross at {point(meeting.fields)}, "
                f"with impact vectors {listed(map(point, meeting.impacts))}."
            )
            if not self.direct:
                said.append(_meaning(meeting))
        if not self.meetings:
            said.append("No two isoclines cross.")
        if self.direct:
            said.append(
                "These hold for a species that is sparse and alone. Growth here also depends on "
                "the species' densities directly, so the isoclines do not decide the outcome."
            )
        return line_by_line(said)


def _meaning(meeting: Meeting) -> str:
    if meeting.density is None:
        return "The supply lies outside the impact vectors, so the two have no equilibrium there."
    kind = "itself: coexistence" if meeting.stabilising else "its rival: a priority effect"
    return (
        f"The two balance there at densities {point(meeting.density)}. Each has most effect on "
        f"what limits {kind}."
    )


@dataclass(frozen=True)
class Criterion:
    """A rare species stays out if value = b + c r / (r - 1) is above 1."""

    b: float
    """The resident's competition, as a share of what would stop the species by itself."""
    c: float
    """The share of its births that a rare species loses to interference."""
    r: float
    value: float
    critical_c: float | None
    """The c above which it stays out. None if competition alone is enough."""


@dataclass(frozen=True, eq=False, repr=False)
class Exclusion(Result):
    """Whether each of two species, alone, keeps the other out."""

    species: tuple[str, ...]
    stable: tuple[bool | None, ...]
    """Whether each species, alone, persists and keeps the other out. None if that is undecided."""
    criteria: tuple[Criterion, ...] | None
    """For each species as the resident, the closed form for its rival, if the model has one."""
    why_no_criteria: str | None

    def describe(self) -> str:
        said = []
        for index, name in enumerate(self.species):
            sentence = f"Exclusion by {name} is {_STABILITY[self.stable[index]]}"
            if self.criteria:
                own = self.criteria[index]
                which = "any c" if own.critical_c is None else f"c > {amount(own.critical_c)}"
                sentence += f": b + c r / (r - 1) = {amount(own.value)} with c = {amount(own.c)}"
                sentence += f", and it is above 1 for {which}"
            said.append(f"{sentence}.")
        if not self.criteria:
            said.append("That is from the invasion rates; the closed form does not fit this model.")
        return line_by_line(said)


@dataclass(frozen=True)
class Root:
    """An equilibrium of both species."""

    frequency: float
    stable: bool
    density: tuple[float, float] | None
    """None in the limit of high fecundity, where it is infinite."""


@dataclass(frozen=True)
class Cubic:
    """A polynomial in y = n_1 / n_2 that is positive where the first species gains."""

    coefficients: tuple[float, ...]
    """c_0 to c_3."""
    discriminant: float
    roots: tuple[Root, ...]

    json_keys = "coefficients discriminant roots coexistence"

    @property
    def coexistence(self) -> bool:
        return any(root.stable for root in self.roots)


@dataclass(frozen=True)
class Condition:
    """Met if the burden of competition and interference is below the advantage in fecundity."""

    burden: float
    advantage: float
    met: bool


@dataclass(frozen=True, eq=False, repr=False)
class CoexistenceConditions(Result):
    """The closed-form conditions of Schreiber et al. (2019)."""

    species: tuple[str, ...]
    parameters: dict[str, tuple[float, ...]]
    """lam, alpha, beta and b, as read from the formulas."""
    niche_overlap: float
    necessary: tuple[Condition, ...]
    """Eq. 4, in its general form, for each species. It assumes high fecundity."""
    cubic: Cubic
    """Eq. 9, the limit of high fecundity."""
    exact: Cubic
    """Its counterpart at the model's own fecundity."""

    json_keys = "species parameters niche_overlap necessary cubic exact coexistence"

    @property
    def coexistence(self) -> bool:
        return self.exact.coexistence

    def describe(self) -> str:
        necessary = listed(
            f"{amount(c.burden)} < {amount(c.advantage)} for {name} ({'not ' * (not c.met)}met)"
            for name, c in zip(self.species, self.necessary, strict=True)
        )
        terms = zip(self.cubic.coefficients[::-1], (" y^3", " y^2", " y", ""), strict=True)
        cubic = " + ".join(amount(c) + power for c, power in terms).replace("+ -", "- ")
        stable = [point(root.density or ()) for root in self.exact.roots if root.stable]
        differs = "however, " if self.coexistence != self.cubic.coexistence else ""
        verdict = f"they coexist stably at {stable[0]}" if stable else "no coexistence is stable"
        return (
            f"Niche overlap in competition alone is {amount(self.niche_overlap)}.\n"
            f"At high fecundity, coexistence needs {necessary}.\n"
            f"The cubic in y = n_1 / n_2 is {cubic}, with discriminant "
            f"{amount(self.cubic.discriminant)}: at high fecundity coexistence is "
            f"{'possible' if self.cubic.coexistence else 'impossible'}.\n"
            f"At the model's own fecundity, {differs}{verdict}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class SymmetricThreshold(Result):
    """How much interference two equal species can bear."""

    interference: float
    niche_overlap: float
    fecundity: float
    criterion: float
    """The left side of eq. 6, which is negative where coexistence is stable."""
    coexistence: bool
    critical_interference: float | None
    """Coexistence needs less than this. None if no interference is weak enough."""
    critical_overlap: float | None
    high_fecundity_interference: float | None
    """The same threshold from rho + b + 3 rho b = 1."""

    def describe(self) -> str:
        if self.critical_interference is None or self.high_fecundity_interference is None:
            return (
                f"With a niche overlap of {amount(self.niche_overlap)}, these equal species have "
                "no stable coexistence however weak the interference."
            )
        return (
            f"These equal species can coexist while b < {self.critical_interference:.6g} "
            f"({self.high_fecundity_interference:.6g} at high fecundity).\n"
            f"Here b = {self.interference:g}, so they can{'' if self.coexistence else 'not'}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Reduction(Result):
    """dn_i/dt = r_i n_i (1 - sum alpha_ij n_j)."""

    species: tuple[str, ...]
    fields: tuple[str, ...]
    r: Array
    alpha: Array
    model: Model
    """With the species' own movement."""
    exhausted: tuple[str, ...]
    """Fields that would be negative at one of its equilibria, where it therefore fails."""

    json_keys = "species fields r alpha exhausted caveats"
    caveats = OldSpelling(tuple)

    def describe(self) -> str:
        given = f"With {listed(self.fields)} fast, this" if self.fields else "This"
        rows = ", ".join(map(point, self.alpha))
        return f"{given} is Lotka-Volterra with r = {point(self.r)} and alpha = ({rows})."


@dataclass(frozen=True)
class Crossing:
    """A frequency of the first species at which neither species gains on the other."""

    frequency: float
    restoring: bool
    """Whether nearby frequencies return to it."""

    def __str__(self) -> str:
        return f"{amount(self.frequency)} ({'restoring' if self.restoring else 'a threshold'})"


@dataclass(frozen=True, eq=False, repr=False)
class _OverFrequency(Result):
    species: tuple[str, ...]
    total: float | None
    curves: xr.Dataset
    crossings: tuple[Crossing, ...]

    @property
    def where(self) -> str:
        """The total density, in the words with which the sentences begin."""
        if self.total is None:
            return "At the total density where births balance deaths"
        if self.total == math.inf:
            return "In the limit of high density"
        return f"At a total density of {self.total:g}"


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyDynamics(_OverFrequency):
    """How the frequency of the first of two species changes.

    `curves` holds its `change`, the first species' `advantage` in growth, and the `total`.
    """

    time: str
    dependence: str
    """negative, positive, both or none."""

    json_keys = "species total dependence crossings"

    def describe(self) -> str:
        first, advantage = self.species[0], self.curves["advantage"].values
        gaps, known = np.isnan(advantage).any(), advantage[~np.isnan(advantage)]
        if self.crossings:
            fate = f"The frequency of {first} rests at {listed(map(str, self.crossings))}."
        elif not known.any():
            fate = "Every frequency stays as it is."
        elif (known >= 0).all() or (known <= 0).all():
            fate = f"The frequency of {first} always {'rises' if known.sum() > 0 else 'falls'}."
        else:
            fate = ""
        gap = "At some frequencies there is no such density, and the curve has a gap." * int(gaps)
        return line_by_line([f"{self.where}, {_DEPENDENCE[self.dependence]}", fate, gap])


@dataclass(frozen=True, eq=False, repr=False)
class RelativeFitness(_OverFrequency):
    """The first species' fitness over the second's, by its frequency.

    `curves` holds the ratios of `fitness`, `mating_success` and `reproductive_potential`.
    """

    json_keys = "species total crossings"

    def summary(self) -> dict[str, Any]:
        even = self.curves.sel(frequency=0.5).data_vars
        trends = {name: _trend(self.curves[name].values) for name in list(even)[1:]}
        return {**super().summary(), **plain({"at_equal_frequencies": even, **trends})}

    def describe(self) -> str:
        (first, second), values = self.species, self.summary()
        fitness, mating, potential = self.curves.sel(frequency=0.5).to_array().values
        even = (
            f"At equal frequencies {first} has {amount(fitness)} times the fitness of {second}: "
            f"{amount(mating)} in mating success times {amount(potential)} in potential."
        )
        trends = (
            f"{self.where}, as {first} becomes commoner its relative mating success "
            f"{values['mating_success']} and its relative reproductive potential "
            f"{values['reproductive_potential']}."
        )
        equal = f"Fitness is equal at a frequency of {listed(map(str, self.crossings))}."
        return line_by_line([trends, even * math.isfinite(fitness), equal * bool(self.crossings)])


def _trend(values: Array) -> str:
    steps = np.diff(np.log(values[np.isfinite(values)]))
    ways = {"rises": steps > _LEVEL, "falls": steps < -_LEVEL}
    return listed(way for way, taken in ways.items() if taken.any()) or "is constant"


@dataclass(frozen=True, eq=False, repr=False)
class CarryingSimplex(Result):
    """The curve that every trajectory of two competitors approaches."""

    species: tuple[str, ...]
    curve: xr.DataArray
    """Density over (species, frequency)."""
    points: Array
    """Its isolated equilibria, (equilibrium, species), by rising frequency of the first species."""
    stable: tuple[bool, ...]

    json_keys = "species"

    def summary(self) -> dict[str, Any]:
        coarse = self.curve.isel(frequency=slice(None, None, 12))
        pairs = zip(self.points, self.stable, strict=True)
        points = [{"density": density, "stable": stable} for density, stable in pairs]
        values = {"frequency": coarse["frequency"], "density": coarse.T, "equilibria": points}
        return {**super().summary(), **plain(values)}

    def describe(self) -> str:
        ends, totals = self.curve.values.T[[0, -1]], self.curve.sum("species").values
        inside = [
            f"{amount(density[0] / density.sum())} ({_STABILITY[stable]})"
            for density, stable in zip(self.points, self.stable, strict=True)
            if density.all()
        ]
        curve = (
            f"Every start approaches one curve from {point(ends[0])} to {point(ends[1])}, with a "
            f"total density between {amount(totals.min())} and {amount(totals.max())}."
        )
        rests = f"On it the frequency of {self.species[0]} rests at {listed(inside)}."
        return line_by_line([curve, rests * bool(inside)])


@dataclass(frozen=True, eq=False, repr=False)
class FecundityRatio(Result):
    """The first species' fecundity over the second's, which is log-normal."""

    species: tuple[str, ...]
    log_mean: float
    log_variance: float

    json_keys = "species log_mean log_variance median mean variance"

    @property
    def median(self) -> float:
        return _exp(self.log_mean)

    @property
    def mean(self) -> float:
        return _exp(self.log_mean + self.log_variance / 2)

    @property
    def variance(self) -> float:
        return _exp(2 * (self.log_mean + self.log_variance)) * -math.expm1(-self.log_variance)

    def quantile(self, share: float) -> float:
        """The inverse of the distribution function.

        Args:
            share: Of the time, strictly between 0 and 1.

        Returns:
            The ratio that is not exceeded for that share of the time.
        """
        if not 0 < as_number("share", share, high=1.0) < 1:
            raise InputError(f"share must lie strictly between 0 and 1, but it is {share:g}.")
        return _exp(self.log_mean + math.sqrt(self.log_variance) * NormalDist().inv_cdf(share))

    def density(self, ratio: ArrayLike) -> Array:
        """The probability density.

        Args:
            ratio: One or more ratios of the fecundities.

        Returns:
            The density at each, per unit of the ratio.
        """
        from scipy.stats import lognorm

        if not self.log_variance:
            raise InputError(f"The ratio is always {amount(self.median)}, so it has no density.")
        return np.asarray(lognorm.pdf(ratio, math.sqrt(self.log_variance), scale=self.median))

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"middle_95": plain([*map(self.quantile, (0.025, 0.975))])}

    def describe(self) -> str:
        subject = f"The fecundity of {self.species[0]} over that of {self.species[1]}"
        if not self.log_variance:
            return f"{subject} stays at {amount(self.median)}: the noise moves both alike."
        return (
            f"{subject} is log-normal, with log-mean {amount(self.log_mean)} and log-variance "
            f"{amount(self.log_variance)}.\n"
            f"Its mean is {amount(self.mean)}, and 95% of the time it lies between "
            f"{amount(self.quantile(0.025))} and {amount(self.quantile(0.975))}."
        )


def _exp(value: float) -> float:
    return math.exp(value) if value < 700 else math.inf


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeRegions(Result):
    """The stable equilibria of two species over two parameters."""

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    grid: xr.Dataset
    """Over the parameters: the `outcome`, the first species' `stable_frequency` where both can
    coexist, and its `threshold_frequency` under a priority effect."""

    json_keys = "species shares"

    @property
    def shares(self) -> dict[str, float]:
        """Of the grid's points, for each outcome that occurs."""
        found = self.grid["outcome"].values
        return {name: float((found == name).mean()) for name in OUTCOMES if (found == name).any()}

    def summary(self) -> dict[str, Any]:
        axes = {name: self.grid[name] for name in self.parameters}
        return {**super().summary(), **plain({"parameters": axes, **self.grid.data_vars})}

    def describe(self) -> str:
        axes = [self.grid[name] for name in self.parameters]
        ranges = " and ".join(f"{a.name} from {a.values[0]:g} to {a.values[-1]:g}" for a in axes)
        heading = f"Stable equilibria at {self.grid['outcome'].size} points, with {ranges}:"
        rows = (f"{s:7.1%}  {OUTCOMES[k].format(*self.species)}" for k, s in self.shares.items())
        return line_by_line([heading, *rows])
