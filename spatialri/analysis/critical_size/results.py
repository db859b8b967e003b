"""What the searches for a critical size return, and their sentences."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from spatialri.analysis.results import OldSpelling, Result
from spatialri.numerics.richardson import Estimate
from spatialri.wording import listed, paragraph

THRESHOLD, ANY, NONE, UNKNOWN = "threshold", "any", "none", "unknown"

_ENDINGS = {
    "fades": "Towards that size its density falls smoothly to zero.",
    "fold": "Below that size it collapses from a healthy density, without warning (a fold).",
    "invaded": "Below that size another species gets in and drives it out.",
    "cycles": "Below that size its numbers swing so widely that it is lost.",
}
REASONS = {
    "tiny": (ANY, "even the smallest release that can be computed spreads"),
    "rare": (ANY, "it grows even when rare"),
    "dilution": (ANY, "its growth slows when it is rare, but less than spreading thins it out"),
    "still": (NONE, "it does not move"),
    "stranded": (NONE, "the stages that move cannot found a population by themselves"),
    "barren": (NONE, "what is released cannot found a population by itself"),
    "neutral": (NONE, "it has no advantage at any frequency, and gains no ground by moving"),
    "dies": (NONE, "it cannot persist here at any density"),
    "retreats": (NONE, "even a straight boundary of its range does not advance"),
    "thin": (NONE, "at this density it dies out even in the middle of a large release"),
}
"""Why there is no critical nucleus, each with the kind of answer."""


def _plain(estimate: Estimate | None) -> dict[str, float] | None:
    return None if estimate is None else {"size": estimate.value, "error": estimate.error}


class Size(NamedTuple):
    """A threshold, or the word for why there is none: any size will do, or none is enough."""

    kind: str
    estimate: Estimate | None = None

    def summary(self) -> dict[str, Any]:
        size, error = self.estimate or (None, None)
        return {"kind": self.kind, "size": size, "error": error}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Threshold(Result):
    species: str
    residents: tuple[str, ...]
    shape: str
    smallest: Size

    notes = OldSpelling(tuple)
    json_keys = "kind size error shape measure species residents notes"

    @property
    def kind(self) -> str:
        """ "threshold", "any" if any size will do, or "none" if no size is enough."""
        return self.smallest.kind

    @property
    def size(self) -> float | None:
        """The whole width of a strip, or the radius of a disc."""
        return self.smallest.estimate and self.smallest.estimate.value

    @property
    def error(self) -> float | None:
        return self.smallest.estimate and self.smallest.estimate.error

    @property
    def measure(self) -> str:
        return "radius" if self.shape == "disc" else "width"

    def _of(self, estimate: Estimate | None) -> str:
        return f"a {self.shape} of {self.measure} {estimate}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Habitat(Threshold):
    """`size` is the critical patch size: the least in which an established population lasts."""

    ending: str | None
    """How it is lost there: "fades", "fold", "invaded" or "cycles"."""
    from_rare: Size
    """The smallest in which a few arrivals multiply."""
    together: Size | None
    """The smallest in which it lasts and so do all the residents."""
    together_until: Estimate | None
    """If they no longer live together in larger habitats, where."""
    largest: Estimate | None
    """If it is lost again in larger habitats, where."""
    densities: xr.DataArray
    """Mean density by size and species where the species persists, and NaN if it is not steady."""
    densities_together: xr.DataArray | None
    """The same, where it lives together with all the residents."""
    stage_densities: xr.DataArray | None = None
    """`densities` by size, species and stage, if the model has stages."""

    json_keys = f"{Threshold.json_keys} ending from_rare together"

    def summary(self) -> dict[str, Any]:
        ends = {name: _plain(getattr(self, name)) for name in ("together_until", "largest")}
        return {"of": "habitat"} | super().summary() | ends

    def describe(self) -> str:
        company = f"against {listed(self.residents)}" if self.residents else "alone"
        who = f"{self.species} persists {company}"
        if self.kind == NONE:
            words = [f"No size is enough: with lethal surroundings there is no {self.shape} in "
                     f"which {who}."]  # fmt: skip
        elif self.kind == ANY:
            words = [f"Any size will do: {who} however small its {self.shape} of habitat is."]
        else:
            words = [
                f"With lethal surroundings, the smallest habitat in which {who} is "
                f"{self._of(self.smallest.estimate)}.",
                _ENDINGS[str(self.ending)],
            ]
        if self.largest:
            words.append(f"It is lost again above a {self.measure} of {self.largest}.")
        if self.kind != NONE:
            words += [self._when_rare(), self._with_residents()]
        return paragraph(words)

    def _when_rare(self) -> str:
        if self.from_rare == self.smallest:
            return "There a few arrivals are enough, since it grows when rare."
        return {
            THRESHOLD: f"A few arrivals multiply only in {self._of(self.from_rare.estimate)} or "
            "more; in a smaller one it must be established already.",
            NONE: "It must be established already: a few arrivals multiply in no habitat.",
            UNKNOWN: "Its growth when rare was not worked out, since the others' numbers cycle.",
        }[self.from_rare.kind]

    def _with_residents(self) -> str:
        if self.together is None:
            return ""
        residents, shared = listed(self.residents), self.together.estimate
        few = f"holds out against a few arrivals of {residents}, but perhaps not against many"
        until = f", up to {self.together_until}" if self.together_until else ""
        apart = shared and self.size and shared.value > 1.001 * self.size
        return {
            THRESHOLD: f"Living together with {residents} takes {self._of(shared)}{until}."
            + f" In a smaller one it {few}." * bool(apart),
            NONE: f"No habitat was found in which it lives together with {residents}. It {few}.",
            UNKNOWN: f"The size at which it lives together with {residents} does not converge.",
            ANY: f"It lives together with {residents} in a habitat of any size.",
        }[self.together.kind]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Introduction(Threshold):
    """`size` is that of the critical nucleus: the smallest release that spreads."""

    density: float
    mode: str
    reason: str
    """Why there is no threshold, if there is none."""
    totals: xr.DataArray
    """The species' total by size of release and time."""
    stage_density: dict[str, float] = field(default_factory=dict)
    """How `density` is shared among the stages, if the model has any."""

    json_keys = f"{Threshold.json_keys} density mode number reason"

    @property
    def number(self) -> float | None:
        """How many are released: density times the area of a disc, or the width of a strip."""
        if self.size is None:
            return None
        return self.density * (math.pi * self.size**2 if self.shape == "disc" else self.size)

    def summary(self) -> dict[str, Any]:
        stages = {"stage_density": dict(self.stage_density)} if self.stage_density else {}
        return {"of": "introduction"} | super().summary() | stages

    def _stages(self) -> str:
        released = {name: density for name, density in self.stage_density.items() if density}
        if len(released) > 1:
            return f" ({', '.join(f'{name} {density:.4g}' for name, density in released.items())})"
        return "".join(f" (all in the stage {name})" for name in released)

    def describe(self) -> str:
        residents = listed(self.residents)
        how = f"at a density of {self.density:.6g}{self._stages()},"
        if residents:
            how += f" {'in place of' if self.mode == 'replace' else 'on top of'} the residents,"
        into = f"into the range of {residents}" if residents else "into empty ground"
        if self.kind == THRESHOLD:
            return paragraph(
                f"Released {how} {self.species} spreads {into} from "
                f"{self._of(self.smallest.estimate)} or more. That is a total of "
                f"{self.number:.4g} (density times {'area' if self.shape == 'disc' else 'width'})."
            )
        opening = "Any size will do" if self.kind == ANY else "No size is enough"
        verb = "spreads" if self.kind == ANY else "does not spread"
        return paragraph(
            f"{opening}: released {how} {self.species} {verb} {into}, because {self.reason}."
        )
