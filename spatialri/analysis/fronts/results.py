"""What `front` returns, and how it reads."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from spatialri.analysis.fronts.homogeneous import Homogeneous, Invader
from spatialri.analysis.fronts.wave import OVERLAP_SHARE
from spatialri.analysis.results import Result
from spatialri.model.numeric import Array

# MERGED
# One moving boundary between two states.
MEASURES = ("speed", "width", "overlap")


@dataclass(frozen=True, eq=False, repr=False)
class Boundary:
    """One travelling front between two states."""

    kind: str
    """bistable, pushed, pulled, pinned or accelerating"""
    left: Array
    """The state on its left: the species that take part, then any fields."""
    right: Array
    speed: float | None = None
    """Positive to the right, which is away from the first species' range."""
    speed_error: float | None = None
    width: float | None = None
    width_error: float | None = None
    overlap: float | None = None
    overlap_error: float | None = None
    linear_speed: float | None = None
    """What the invader's growth when rare would give alone, if it grows."""
    lag: float | None = None
    """If pulled: at time t, the front in a run is slower by lag / t."""
    profile: xr.Dataset | None = None
    method: str = "travelling wave"
    """Or "linear theory" or "simulation"."""
    reason: str = ""
    """Why it accelerates."""
    heading: int = 1
    """The sign of an accelerating front's speed."""
    orderly: bool = False
    """Whether theory rules out any other front between these states."""

    @classmethod
    def measured(cls, kind: str, values: Array, errors: Array, **rest: Any) -> Boundary:
        """From the speed, width and overlap, which are NaN where there is none."""
        for name, value, error in zip(MEASURES, values, errors, strict=True):
            if math.isfinite(value):
                rest |= {name: float(value), f"{name}_error": float(error)}
        return cls(kind, **rest)

    @classmethod
    def accelerating(cls, left: Array, right: Array, leader: Invader) -> Boundary:
        reason = f"{leader.medium.names[leader.variable]} {leader.acceleration}"
        return cls("accelerating", left, right, method="linear theory", reason=reason, orderly=True)

    @property
    def velocity(self) -> float:
        """The speed, which for an accelerating front is infinite."""
        return self.heading * math.inf if self.speed is None else self.speed

    def mirrored(self) -> Boundary:
        profile = self.profile
        if profile is not None:
            profile = profile.assign_coords(x=-profile.x).isel(x=slice(None, None, -1))
        return replace(
            self,
            left=self.right,
            right=self.left,
            speed=self.speed and -self.speed,
            linear_speed=self.linear_speed and -self.linear_speed,
            profile=profile,
            heading=-self.heading,
        )

    def summary(self) -> dict[str, Any]:
        names = [f"{name}{suffix}" for name in MEASURES for suffix in ("", "_error")]
        names += ["kind", "linear_speed", "lag", "method"]
        return {
            **{name: getattr(self, name) for name in names},
            "left": self.left.tolist(),
            "right": self.right.tolist(),
        }

    def __repr__(self) -> str:
        return f"<Boundary: {self.kind}, speed {self.speed}, width {self.width}>"


def profile_of(medium: Homogeneous, x: Array, state: Array) -> xr.Dataset:
    count, names = medium.species, medium.names
    fields = {
        name: ("x", values, {"role": "field"})
        for name, values in zip(names[count:], state[count:], strict=True)
    }
    return xr.Dataset(
        {"density": (("species", "x"), state[:count]), **fields}, {"species": names[:count], "x": x}
    )


BLENDS = (
    "There is no front: neither species has an advantage at any frequency, so the ranges blend, "
    "over a distance that grows as the square root of time."
)
_KINDS = {
    "bistable": "The front is bistable: neither side can be invaded by a few individuals.",
    "pushed": "The front is pushed: growth in its bulk makes it outrun its thin leading edge.",
    "pinned": "The front is pinned: a species that does not move holds its ground.",
    "pulled": "The front is pulled: growth when rare sets its speed, which a run nears only "
    "slowly, from below.",
}


def with_error(value: float, error: float) -> str:
    """The error rounded up to one digit, and the value to that digit."""
    if not error > 0:
        return f"{value:.6g}"
    error = max(error, 1e-7 * abs(value))
    place = math.floor(math.log10(error))
    error = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    if -9 <= place <= 4:
        return f"{round(value, -place) + 0.0:.{max(0, -place)}f} ± {error:.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{max(0, digits)}e} ± {error:.0e}" if value else f"0 ± {error:.0e}"


def _known_digits(value: float, error: float) -> str:
    """To four digits, or to fewer if the error reaches the earlier ones."""
    return f"{value:.4g}" if error < 1e-3 * value else with_error(value, error).split(" ")[0]


@dataclass(frozen=True, eq=False, repr=False)
class Front(Result):
    """Speed, width, overlap and profile are None unless there is exactly one front."""

    species: tuple[str, ...]
    """The one on the left, and any on the right."""
    numbers: tuple[int, ...]
    """Their places in the model, from 0."""
    fronts: tuple[Boundary, ...]
    """From left to right."""
    generations: bool
    cycles: bool = False
    """Whether densities keep changing in a range or behind a front."""
    notes: tuple[str, ...] = ()
    """Without a front, the first says why."""

    @property
    def kind(self) -> str:
        """none, bistable, pushed, pulled, pinned, accelerating, two fronts or several fronts"""
        if len(self.fronts) == 1 or {front.kind for front in self.fronts} == {"accelerating"}:
            return self.fronts[0].kind
        return {0: "none", 2: "two fronts"}.get(len(self.fronts), "several fronts")

    @property
    def speed(self) -> float | None:
        """Positive when the first species advances."""
        return self._single("speed")

    @property
    def speed_error(self) -> float | None:
        return self._single("speed_error")

    @property
    def width(self) -> float | None:
        """One over the steepest slope of the frequency, or for one species of density / level."""
        return self._single("width")

    @property
    def width_error(self) -> float | None:
        return self._single("width_error")

    @property
    def overlap(self) -> float | None:
        """The length over which each species makes up at least 5% of the individuals."""
        return self._single("overlap")

    @property
    def overlap_error(self) -> float | None:
        return self._single("overlap_error")

    @property
    def profile(self) -> xr.Dataset | None:
        return self.fronts[0].profile if len(self.fronts) == 1 else None

    @property
    def widening(self) -> float | None:
        """How fast the zone between the outermost fronts grows."""
        if len(self.fronts) < 2:
            return None
        rate = self.fronts[-1].velocity - self.fronts[0].velocity
        return rate if math.isfinite(rate) else None

    def _single(self, name: str) -> float | None:
        return getattr(self.fronts[0], name) if len(self.fronts) == 1 else None

    def summary(self) -> dict[str, Any]:
        names = [f"{name}{suffix}" for name in MEASURES for suffix in ("", "_error")]
        return {
            **{name: getattr(self, name) for name in (*names, "kind", "widening", "cycles")},
            "species": list(self.species),
            "fronts": [front.summary() for front in self.fronts],
            "verdict": self.verdict,
            "notes": list(self.notes),
        }

    @property
    def verdict(self) -> str:
        if not self.fronts:
            return self.notes[0]
        if len(self.fronts) == 1:
            return self._movement(self.fronts[0])
        count = "two" if len(self.fronts) == 2 else len(self.fronts)
        between = " and ".join(self._state(front.right) for front in self.fronts[:-1])
        rate = "ever faster"
        if self.widening is not None:
            error = sum(front.speed_error or 0 for front in (self.fronts[0], self.fronts[-1]))
            rate = f"by {_known_digits(self.widening, error)} {self._unit}"
        return f"There are {count} fronts. Between them a zone of {between} widens {rate}."

    def __str__(self) -> str:
        lines = [] if len(self.fronts) == 1 else [self.verdict]
        for number, front in enumerate(self.fronts, 1):
            label = f"Front {number}: " if len(self.fronts) > 1 else ""
            lines.append(f"{label}{self._movement(front)} {_KINDS.get(front.kind, '')}".strip())
            lines += self._table(front)
        lines += self.notes if self.fronts else self.notes[1:]
        return "\n".join(textwrap.fill(line, 100, break_on_hyphens=False) for line in lines)

    @property
    def _unit(self) -> str:
        return "a generation" if self.generations else "per unit of time"

    def _state(self, state: Array) -> str:
        densities = state[: len(self.species)]
        present = [name for name, n in zip(self.species, densities, strict=True) if n > 0]
        if len(present) == 2:
            return "coexistence"
        levels = {float(f.left[: len(self.species)].sum()) for f in self.fronts if f.left[0] > 0}
        if len(self.species) == 1 and present and len(levels) > 1:
            return f"{present[0]} at density {densities[0]:.4g}"
        return present[0] if present else "empty space"

    def _movement(self, front: Boundary) -> str:
        left, right = self._state(front.left), self._state(front.right)
        if front.speed is not None and abs(front.speed) <= (front.speed_error or 0):
            return f"The boundary between {left} and {right} stands still."
        winner, loser = (left, right) if front.velocity > 0 else (right, left)
        ahead, behind = (
            f"the {'zone' if name == 'coexistence' else 'range'} of {name}"
            for name in (loser, winner)
        )
        moves = f"T{behind[1:]} advances into {'empty space' if loser == 'empty space' else ahead}"
        if winner == "empty space":
            moves = f"T{ahead[1:]} retreats"
        if front.speed is None:
            return f"{moves} at an accelerating pace, with no final speed: {front.reason}."
        speed = _known_digits(abs(front.speed), front.speed_error or 0)
        return f"{moves} at a speed of {speed} {self._unit}."

    def _table(self, front: Boundary) -> list[str]:
        remarks = {
            "speed": "positive to the right" if len(self.fronts) > 1 else "",
            "overlap": f"where each species is at least {OVERLAP_SHARE:.0%}",
        }
        if len(self.fronts) == 1:
            remarks["speed"] = f"positive when {self.species[0]} advances"
        if front.kind == "pushed" and front.linear_speed:
            remarks["speed"] += f"; growth when rare gives {front.linear_speed:.4g}"
        if front.lag:
            remarks["speed"] += f"; a run is slower by {front.lag:.3g} / t"
        rows = []
        for name in MEASURES:
            if (value := getattr(front, name)) is not None:
                shown = with_error(value, getattr(front, f"{name}_error"))
                rows.append(f"  {name:8} {shown:26} {remarks.get(name, '')}".rstrip())
        return rows
