"""The results of these analyses, and their sentences."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from spatialri.analysis.phase import words
from spatialri.analysis.phase.dynamics import HIGHEST, LOWEST, Dynamics
from spatialri.analysis.phase.stability import STABLE, UNSTABLE
from spatialri.analysis.results import Result
from spatialri.model.numeric import Array
from spatialri.wording import listed

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Result):
    """One equilibrium, or a whole line or surface of them, of which `state` is then one point."""

    density: Array
    """Of the species."""
    state: Array
    """The species, then any resources or predators."""
    eigenvalues: Any
    """Of the Jacobian, the leading one first. In generations they are multipliers."""
    stability: str
    """stable, unstable, neutral (on a line that attracts) or undecided."""
    kind: str
    """node, focus, saddle, source, non-hyperbolic, singular (no Jacobian), line or surface."""
    note: str = ""
    dimension: int = 0
    points: Array | None = None
    """States in order along a line, or scattered over a surface: (point, variable)."""
    ends: Array | None = None
    """The two ends of a line, unless it is closed."""

    @property
    def stable(self) -> bool:
        """True only if every small disturbance is known to fade."""
        return self.stability == STABLE

    def summary(self) -> dict[str, Any]:
        values = np.asarray(self.eigenvalues, dtype=complex)
        result = {
            "density": self.density.tolist(),
            "stable": self.stable,
            "stability": self.stability,
            "kind": self.kind,
            "state": self.state.tolist(),
            "eigenvalues": {"real": values.real.tolist(), "imaginary": values.imag.tolist()},
            "dimension": self.dimension,
            "note": self.note,
        }
        return result if self.ends is None else result | {"ends": self.ends.tolist()}

    def __str__(self) -> str:
        note = f": {self.note}" if self.note else ""
        return f"{words.point(self.state)}, {self.stability}, {self.kind}{note}"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, from the emptiest to the fullest."""

    found: tuple[Equilibrium, ...]
    doubts: tuple[str, ...]
    """Why the search may have missed some."""
    dynamics: Dynamics = field(repr=False)
    """What figures and trajectories are computed from."""
    notes: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether it is proved that there are no others with densities from 1e-30 to 1e30."""
        return not self.doubts

    @property
    def variables(self) -> tuple[str, ...]:
        return self.dynamics.names

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Equilibrium]: ...
    def __getitem__(self, index: int | slice) -> Equilibrium | Sequence[Equilibrium]:
        return self.found[index]

    def __len__(self) -> int:
        return len(self.found)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def summary(self) -> dict[str, Any]:
        return {
            "equilibria": [equilibrium.summary() for equilibrium in self],
            "species": list(self.dynamics.model.species),
            "variables": list(self.variables),
            "time": self.dynamics.model.time,
            "complete": self.complete,
            "notes": [self._completeness(), *self.notes],
        }

    def __str__(self) -> str:
        values = "multipliers" if self.dynamics.generations else "eigenvalues"
        rows = [["", *self.variables, "stability", "kind", values]]
        for place, one in enumerate(self, 1):
            shown = ", ".join(
                words.number(value, 4).replace(f"{value.imag:+.4g}i", f"±{value.imag:.4g}i")
                for value in one.eigenvalues
                if value.imag >= 0
            )
            rows.append([str(place), *map(words.number, one.state), one.stability, one.kind, shown])
        notes = [f"{place}: {one.note}." for place, one in enumerate(self, 1) if one.note]
        lines = [words.paragraph(note, "   ") for note in notes]
        closing = words.paragraph(" ".join([self._completeness(), *self.notes]))
        table = words.table(rows) if self.found else []
        return "\n".join([words.paragraph(self._headline()), *table, *lines, closing])

    def _headline(self) -> str:
        species = self.dynamics.model.species
        points = sum(not one.dimension for one in self)
        parts = [f"{points or 'no'} equilibri{'um' if points == 1 else 'a'}"]
        for kind in ("line", "surface"):
            if count := sum(one.kind == kind for one in self):
                parts.append(
                    f"a {kind} of equilibria" if count == 1 else f"{count} {kind}s of equilibria"
                )
        named = [(words.who(species, one.density > 0), one) for one in self if one.stable]
        counts = Counter(who for who, _ in named)
        stable = [
            who if counts[who] == 1 else f"{who} at {words.point(one.density, 4)}"
            for who, one in named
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


# MERGED
# What a well-mixed trajectory ends on, as an answer.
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
    note: str = ""

    @property
    def settled(self) -> bool:
        """Whether it has come to rest on an equilibrium that is not unstable."""
        return self.equilibrium is not None and self.equilibrium.stability in ("stable", "neutral")

    @property
    def present(self) -> Any:
        """For each species, whether it is there at the end."""
        return self.attractor[: len(self.species)].any(axis=1)

    @property
    def trajectory(self) -> xr.DataArray:
        import xarray as xr

        coords = {"time": self.times, "variable": list(self.variables)}
        return xr.DataArray(self.states.T, coords, ("time", "variable"), name="density")

    @property
    def lost_at(self) -> list[float | None]:
        """About when each lost species fell for good below a millionth of its peak."""
        moments = []
        for densities, present in zip(self.states, self.present, strict=False):
            above = np.flatnonzero(densities > 1e-6 * densities.max())
            lost = not present and len(above) and above[-1] + 1 < len(self.times)
            moments.append(float(self.times[above[-1] + 1]) if lost else None)
        return moments

    def summary(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "settled": self.settled,
            "species": list(self.species),
            "variables": list(self.variables),
            "start": self.states[:, 0].tolist(),
            "present": self.present.tolist(),
            "lost_at": self.lost_at,
            "mean": self.attractor.mean(axis=1).tolist(),
            "lowest": self.attractor.min(axis=1).tolist(),
            "highest": self.attractor.max(axis=1).tolist(),
            "equilibrium": self.equilibrium and self.equilibrium.summary(),
            "period": self.period,
            "lyapunov": self.lyapunov,
            "lyapunov_error": self.lyapunov_error,
            "followed_until": float(self.times[-1]),
            "note": self.note,
        }

    def __str__(self) -> str:
        sentences = [f"From {words.point(self.states[:, 0])}, well mixed, {self._ending()}."]
        for name, time in zip(self.species, self.lost_at, strict=True):
            if time is not None:
                sentences.append(f"It loses {name} at about t = {time:.3g}.")
        lines = [words.paragraph(" ".join([*sentences, self.note]))]
        if self.kind not in ("equilibrium", "unbounded"):
            rows = [["", "lowest", "mean", "highest"]]
            for name, values in zip(self.variables, self.attractor, strict=True):
                measures = (values.min(), values.mean(), values.max())
                shown = ("<1e-300" if 0 < m < 1e-300 else words.number(m, 4) for m in measures)
                rows.append([name, *shown])
            lines += words.table(rows)
        return "\n".join(lines)

    def _ending(self) -> str:
        who, until = words.who(self.species, self.present), f"t = {self.times[-1]:.6g}"
        if self.equilibrium is not None:
            stability, state = self.equilibrium.stability, words.point(self.equilibrium.state)
            return f"the model ends on the {stability} equilibrium {state}, with {who}"
        if self.period is not None:
            unit = " generations" * self.generations
            return f"the model ends on a cycle of period {self.period:.6g}{unit}, with {who}"
        if self.kind == "unbounded":
            return "density grows without bound"
        if self.kind == "unsettled":
            return f"the model has not settled by {until}"
        exponent = f"Lyapunov exponent {self.lyapunov:.3g} ± {self.lyapunov_error:.1g}"
        motion = "is chaotic" if self.kind == "chaos" else "oscillates without repeating"
        return f"the model {motion} up to {until} ({exponent}), with {who}"


@dataclass(frozen=True, eq=False)
class Destination:
    kind: str
    """equilibrium, line, surface, cycle, quasi-periodic, chaos; unsettled, unbounded, undefined."""
    name: str
    present: Any = None
    """For each species whether it persists; None where that is not known."""
    equilibrium: Equilibrium | None = None
    fate: Fate | None = None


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
class Basins(Result):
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
    note: str = ""

    def summary(self) -> dict[str, Any]:
        return dict(vars(self))

    def __str__(self) -> str:
        start = f"Well mixed, at a total density of {self.total:.6g}, {self.species}"
        if self.bracket is None:
            verdict = f"{start} is lost from every starting frequency."
        elif self.frequency == 0:
            verdict = (
                f"{start} persists from the lowest frequency tried, {self.bracket[1]:.0e}. "
                f"That ends with {self.ends_with}."
            )
        elif _is_wide(*self.bracket):
            verdict = (
                f"{start} is lost from a frequency of {self.bracket[0]:.4g}, and persists from "
                f"{self.bracket[1]:.4g}, to end with {self.ends_with}."
            )
        else:
            verdict = (
                f"{start} persists from a frequency of {self.frequency:.5g}, and is lost from "
                f"below. Just above it, the model ends with {self.ends_with}."
            )
        return words.paragraph(f"{verdict} {self.note}")


def _is_wide(low: float, high: float) -> bool:
    return high - low > 1e-4 * high * (1 - low)


# MERGED
# A bifurcation diagram, as an answer.
@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A value of the parameter at which the equilibria change."""

    value: float
    """Of the parameter."""
    kind: str
    """fold, invasion, branch point, Hopf, period doubling, Neimark-Sacker or stability."""
    density: Array
    state: Array
    changes_stability: bool
    """Whether a stable equilibrium appears, vanishes or turns unstable here."""
    meaning: str

    def summary(self) -> dict[str, Any]:
        return vars(self) | {"density": self.density.tolist(), "state": self.state.tolist()}


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """The equilibria along a parameter, and their bifurcations."""

    parameter: str
    range: tuple[float, float]
    logarithmic: bool
    species: tuple[str, ...]
    points: tuple[Bifurcation, ...]
    """By rising value of the parameter."""
    branches: tuple[xr.Dataset, ...]
    """Each has `value` (point), `state` (point, variable) and `stable` (point)."""
    regimes: tuple[tuple[float, float, tuple[str, ...]], ...]
    """From, to, and who is present at each stable equilibrium in between."""
    notes: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "range": list(self.range),
            "species": list(self.species),
            "bifurcations": [point.summary() for point in self.points],
            "regimes": [{"from": a, "to": b, "stable": list(who)} for a, b, who in self.regimes],
            "branches": [
                {name: branch[name].to_numpy().tolist() for name in ("value", "state", "stable")}
                for branch in self.branches
            ],
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        rows = [[self.parameter, "stable equilibria"]]
        for low, high, who in self.regimes:
            rows.append([f"{low:.6g} to {high:.6g}", "; ".join(who) or "none"])
        lines = [f"Well mixed, as {self.parameter} rises:", *words.table(rows)]
        shown = [point for point in self.points if point.changes_stability or point.kind == "fold"]
        for point in shown:
            where = f"At {self.parameter} = {point.value:.8g}, {words.point(point.density, 5)}"
            lines.append(words.paragraph(f"{where}: {point.meaning}.", "  "))
        notes = list(self.notes)
        if hidden := len(self.points) - len(shown):
            notes.insert(0, f"Changes to equilibria that stay unstable ({hidden}) are in the JSON.")
        return "\n".join([*lines, words.paragraph(" ".join(notes))])
