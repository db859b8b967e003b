"""The result of an invasion analysis, and its sentences."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.results import Result
from spatialri.markup import declared_values, plain
from spatialri.numerics import Array
from spatialri.wording import amount, line_by_line, listed, point, with_error

_VERDICTS = {True: "{} can invade.", False: "{} cannot.", None: "These rates do not decide for {}."}
_SHOWN_ERROR = 1e-5
_STANDARD_ERRORS = 3
"""Within this many of zero, a rate under noise does not decide."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """One species, rare, in one long-run state of the others."""

    invader: str
    residents: dict[str, float]
    """The density of each species and field that is present; if it fluctuates, its mean."""
    fluctuating: bool
    rate: float
    """Of log density. In generations it is -inf for a species that leaves no offspring."""
    error: float
    """Under noise, the standard error. Else that of the mean over seasons, a cycle or chaos; half
    the range if it has no limit; 0 at an equilibrium."""
    r0: float | None = None
    """Offspring in a lifetime, among residents at rest. None if they fluctuate, or if it is not a
    finite ratio of births to deaths."""
    stage_distribution: dict[str, float] | None = None
    """The stable shares of its stages while it is rare; if they fluctuate, their means."""
    resident_stages: dict[str, dict[str, float]] | None = None
    """The density of each stage of each resident species. None without a life cycle."""
    noisy: bool = False
    _is_barren: bool = False
    """Whether its stable stages have no offspring, though others have."""

    json_keys = "invader residents fluctuating rate error invades r0"

    @property
    def margin(self) -> float:
        """How far the true rate may lie from `rate`."""
        return self.error * (_STANDARD_ERRORS if self.noisy else 1)

    @property
    def invades(self) -> bool | None:
        """None if the rate cannot be told from zero."""
        return None if abs(self.rate) <= self.margin else self.rate > 0

    @property
    def shows_error(self) -> bool:
        """Whether the error reaches the digits that are printed."""
        return self.error > (0.0 if self.noisy else _SHOWN_ERROR * abs(self.rate))

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them."""
        names = () if self.resident_stages is None else ("stage_distribution", "resident_stages")
        return dict(plain(declared_values(self) | {name: vars(self)[name] for name in names}))

    def __str__(self) -> str:
        among = listed([*map(self._resident, self.residents)] or ["nobody"])
        if self.fluctuating and self.residents:
            among += ", on average over their fluctuations"
        if self.rate == -math.inf:
            return f"{self.invader} leaves no offspring when rare, among {among}."
        rate = amount(self.rate) + f" +/- {self.error:.2g}" * self.shows_error
        if self.noisy and self.shows_error:
            rate = with_error(self.rate, self.error)
        said = [f"{self.invader} grows at {rate} when rare, among {among}."]
        if self.r0 is not None:
            said.append(f"Its R0 is {amount(self.r0)}.")
        if self.stage_distribution:
            shares = listed(f"{s:.1%} {stage}" for stage, s in self.stage_distribution.items())
            kind = "mean" if self.fluctuating else "stable"
            said.append(f"Its {kind} stage distribution is {shares}.")
        if self._is_barren:
            said.append("That is how its longest-lived stages decline. Its breeders do so faster.")
        return " ".join(said)

    def _resident(self, name: str) -> str:
        digits, stages = 3 if self.noisy else 6, (self.resident_stages or {}).get(name, {})
        parts = ", ".join(f"{stage} {density:.{digits}g}" for stage, density in stages.items())
        return f"{name} at {self.residents[name]:.{digits}g}" + f" ({parts})" * bool(parts)


@dataclass(frozen=True, eq=False, repr=False)
class Invasion(Result):
    """Each species' growth when rare, in each long-run state of the others."""

    species: tuple[str, ...]
    attempts: tuple[Attempt, ...]
    stable_points: tuple[Array, ...]
    """The densities at each stable equilibrium that has every species, without any noise. There
    are none under seasons."""
    period: float | None = None
    """Of the seasons, if there are any."""
    seed: int | None = None
    """Of the environmental noise, if there is any."""

    json_keys = "species rates invades attempts stable_points"

    @property
    def rates(self) -> Array:
        """For each species; the lowest, where the others have several long-run states."""
        return np.array([self._lowest(name).rate for name in self.species])

    @property
    def errors(self) -> Array:
        """Of the `rates`. Under noise they are standard errors."""
        return np.array([self._lowest(name).error for name in self.species])

    @property
    def invades(self) -> tuple[bool | None, ...]:
        """None where the rate cannot be told from zero, or depends on the state of the others."""
        verdicts = [{attempt.invades for attempt in self._of(name)} for name in self.species]
        return tuple(each.pop() if len(each) == 1 else None for each in verdicts)

    def _of(self, name: str) -> list[Attempt]:
        return [attempt for attempt in self.attempts if attempt.invader == name]

    def _lowest(self, name: str) -> Attempt:
        return min(self._of(name), key=lambda attempt: attempt.rate)

    @property
    def _is_forced(self) -> bool:
        return self.period is not None or self.seed is not None

    def summary(self) -> dict[str, Any]:
        forced = {"errors": self.errors, "period": self.period, "seed": self.seed}
        return {**super().summary(), **plain(forced if self._is_forced else {})}

    def describe(self) -> str:
        verdicts = dict(zip(self.species, self.invades, strict=True))
        groups = {each: [name for name in verdicts if verdicts[name] is each] for each in _VERDICTS}
        said = [*map(str, self.attempts), self._kind_of_rate()]
        if all(self.invades):
            said.append("Each species can invade.")
            if len(self.species) > 2 and self._is_forced:
                said.append(
                    "They may yet replace each other until one is lost: `spatialri run` "
                    "(sr.simulate) tells."
                )
            elif len(self.species) > 2 and not self.stable_points:
                said.append(
                    "Yet no equilibrium with all of them is stable. They may cycle, or replace "
                    "each other until one is lost: `spatialri fate` (sr.phase.fate) tells which."
                )
        elif len(groups[False]) == len(self.species):
            said.append("No species can invade.")
        else:
            said += [_VERDICTS[v].format(listed(names)) for v, names in groups.items() if names]
        if groups[False] and self.stable_points:
            calm = "without the noise " * self._is_forced
            lasting = "all coexist" if self.species[1:] else "it persists"
            said.append(
                f"Yet {calm}{lasting} stably at {listed(map(point, self.stable_points))}, from "
                "starts near enough to it."
            )
        return line_by_line(said)

    def _kind_of_rate(self) -> str:
        seasons = "" if self.period is None else f"seasons of period {self.period:.6g}"
        if self.seed is None:
            return f"These are long-run rates (Floquet exponents) under {seasons}." * bool(seasons)
        forcing = listed(filter(None, [seasons, f"environmental noise (seed {self.seed})"]))
        return f"These are long-run rates under {forcing}" + (
            f", with standard errors. One within {_STANDARD_ERRORS} of those from zero does not "
            "decide."
            if self.errors.any()
            else "."
        )
