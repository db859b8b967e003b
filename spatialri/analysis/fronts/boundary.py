"""One moving boundary between two states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from spatialri.analysis.fronts.linear import Invader
from spatialri.analysis.fronts.medium import Medium
from spatialri.model.numeric import Array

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


def profile_of(medium: Medium, x: Array, state: Array) -> xr.Dataset:
    count, names = medium.species, medium.names
    fields = {
        name: ("x", values, {"role": "field"})
        for name, values in zip(names[count:], state[count:], strict=True)
    }
    return xr.Dataset(
        {"density": (("species", "x"), state[:count]), **fields}, {"species": names[:count], "x": x}
    )
