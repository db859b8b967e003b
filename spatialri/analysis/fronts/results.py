"""What the analyses of fronts return, and all their sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.results import OldSpelling, Result
from spatialri.engine.preflight import Limit
from spatialri.markup import plain
from spatialri.numerics import Array
from spatialri.wording import listed, paragraph, point, with_error

MEASURES = ("speed", "width", "overlap", "hybrid_share")
OVERLAP_SHARE = 0.05
"""Species overlap where each makes up at least this share of the individuals."""
_MEASURE_KEYS = "speed speed_error width width_error overlap overlap_error"
_FOUR_DIGITS = 1e-3
_SHARED = ("coexistence", "mixed ancestry")
_STEADY_WIDTH = 0.05
"""A zone in a run has settled if its width changed by a smaller share in the later half."""

_KINDS = {
    "bistable": "The front is bistable: neither side can be invaded by a few individuals.",
    "pushed": "The front is pushed: growth in its bulk makes it outrun its thin leading edge.",
    "pinned": "The front is pinned: a species that does not move holds its ground.",
    "pulled": "The front is pulled: growth when rare sets its speed, which a run nears only "
    "slowly, from below.",
}
ACCELERATIONS = {
    "tail": "{} grows when rare and has a fat-tailed kernel",
    "growth": "{} grows ever faster per head as it gets rarer",
    "mobility": "{} moves ever faster as it gets rarer",
    "runs": "it kept rising in runs, as a fat-tailed kernel allows",
}
NO_FRONT = {
    "dies": "There is no front: alone, {} does not keep to a density above zero.",
    "both die": "There is no front: alone, neither species keeps to a density above zero.",
    "still": "There is no front: nothing moves, so the ranges stay as they start.",
    "blends": "There is no front: neither species has an advantage at any frequency, so the ranges "
    "blend, over a distance that grows as the square root of time.",
    "no zone": "No hybrid zone holds: neither allele has an advantage at any frequency, so the "
    "cline flattens without end, and its width grows as the square root of time. A zone needs "
    "assortment above 0 or hybrid_fitness below 1.",
    "gains": "There is no front of fixed shape, since the ranges seep ever deeper into each other. "
    "Yet {} gains ground at a steady pace, through the way that the species move. Measure that "
    "pace on a run with sr.fronts.front_position, on two grids.",
    "step": "There is no front of fixed shape. Each species avoids the other, which keeps a sharp "
    "step between the ranges, but each also seeps ever deeper into the other's range. Whether the "
    "step lasts in a finite habitat is a question for sr.patterns.",
}
REMARKS = {
    "empty side": "Alone, {} dies out, so its side is empty.",
    "others": "The other species are absent. Choose another pair with `species`.",
    "sterile": "There are no sterile males, since only a release puts any there.",
    "units": "Width and overlap go by frequency, and one species is too much denser than the other "
    "to measure them. Count both in like units.",
    "coexistence": "Well mixed, the species can also coexist, but coexistence does not spread from "
    "a contact.",
    "runs": "This comes from runs to t = {:.4g}, not from a travelling wave: {}.",
    "cycles": "Densities cycle in a range or behind the front, and any speed is a mean.",
    "sorts": "Avoidance here is strong enough to sort the species at any scale, so the front holds "
    "a step one cell wide, and the cells may pin it.",
    "noisy width": "With demographic noise, chance differences between cells make the width too "
    "small, and in a mean of replicates the wandering of their centres makes it too large.",
    "no width": "The front has no fixed width: it changes with time or with the cells.",
}
UNBOUNDED = (
    "Alone, {!r} grows without bound, so its range has no level for a front to leave behind. Add "
    "crowding, such as logistic_crowding or beverton_holt."
)
NO_EMPTY_STATE = (
    "Without the species, the resources or predators of this model have no steady state of their "
    "own, so there is no uniform state for a front to enter."
)
NO_STABLE_STAGES = (
    "The front's speed did not converge: the shares of the stages at the leading edge of {} did "
    "not settle. Run the model, and use sr.fronts.front_position."
)


def born_there(present: Sequence[str], born: str) -> str:
    verb = "are" if len(present) > 1 else "is"
    company = f"only {listed(present)} {verb}" if present else "nobody is"
    return (
        f"It is worked out where {company} present, but {born} is born there too, as hybrids, "
        "stages and immigrants are. Follow this model with `spatialri run` (sr.simulate)."
    )


def out_of_range(limit: Limit, name: str, value: float, densities: Array) -> str:
    wanted = "not be negative" if limit.low == 0 else "be a number"
    wanted = f"lie between 0 and {limit.high:g}" if limit.high < math.inf else wanted
    return (
        f"The {limit.what} of {name!r} is {value:.4g} at the densities {point(densities, 4)}, "
        f"which the front passes through, but it must {wanted}.{limit.advice}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Result):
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
    """Whether the dynamics are monotone, which rules out any other front between these states."""
    left_stages: Array | None = None
    """(species, stage), in a model with stages: the parts of the densities on its left."""
    right_stages: Array | None = None
    hybrid_share: float | None = None
    """Of the individuals at its centre, where the frequency is half way between its end states."""
    hybrid_share_error: float | None = None
    left_genotypes: Array | None = None
    """Where two species hybridise: the density of each genotype on its left."""
    right_genotypes: Array | None = None

    json_keys = f"{_MEASURE_KEYS} kind linear_speed lag method left right"

    @classmethod
    def measured(cls, kind: str, values: Array, errors: Array, **rest: Any) -> Boundary:
        """From the MEASURES, which are NaN where there is none."""
        for name, value, error in zip(MEASURES, values, errors, strict=True):
            if math.isfinite(value):
                rest |= {name: float(value), f"{name}_error": float(error)}
        return cls(kind, **rest)

    @classmethod
    def accelerating(cls, left: Array, right: Array, reason: str) -> Boundary:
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
            left_stages=self.right_stages,
            right_stages=self.left_stages,
            speed=self.speed and -self.speed,
            linear_speed=self.linear_speed and -self.linear_speed,
            profile=profile,
            heading=-self.heading,
        )

    def describe(self) -> str:
        return f"<Boundary: {self.kind}, speed {self.speed}, width {self.width}>"


def _of_the_only_front(name: str, doc: str) -> property:
    """A property that is None unless there is exactly one front."""
    return property(
        lambda found: getattr(found.fronts[0], name) if len(found.fronts) == 1 else None, doc=doc
    )


@dataclass(frozen=True, eq=False, repr=False)
class Front(Result):
    """The fronts that form where two ranges meet.

    Speed, width, overlap, hybrid share and profile are None unless there is exactly one front.
    """

    species: tuple[str, ...]
    """The one on the left, and any on the right."""
    numbers: tuple[int, ...]
    """Their places in the model, from 0."""
    fronts: tuple[Boundary, ...]
    """From left to right."""
    generations: bool
    cycles: bool = False
    """Whether densities keep changing in a range or behind a front."""
    _absence: str = ""
    """Why there is no front."""
    stages: tuple[str, ...] = ()
    """Those of every species. Empty without a life cycle."""
    genotypes: tuple[str, ...] = ()
    """The two species with "hybrid" between them, if they hybridise."""

    json_keys = f"{_MEASURE_KEYS} kind widening cycles species fronts verdict notes"

    speed = _of_the_only_front("speed", "Positive when the first species advances.")
    width = _of_the_only_front(
        "width", "One over the steepest slope of the frequency, or alone of density / level."
    )
    overlap = _of_the_only_front("overlap", "The length over which each species is at least 5%.")
    speed_error = _of_the_only_front("speed_error", "A bound on the error of `speed`.")
    width_error = _of_the_only_front("width_error", "A bound on the error of `width`.")
    overlap_error = _of_the_only_front("overlap_error", "A bound on the error of `overlap`.")
    hybrid_share = _of_the_only_front("hybrid_share", "Of the individuals at the zone's centre.")
    hybrid_share_error = _of_the_only_front("hybrid_share_error", "A bound on its error.")
    profile = _of_the_only_front("profile", "The densities along x, with the centre at 0.")

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them. Stages and hybrids have keys if there are any."""
        parts = [name for name in ("stages", "genotypes") if getattr(self, name)]
        shares = ["hybrid_share", "hybrid_share_error"] if self.genotypes else []
        ends = [f"{side}_{name}" for name in parts for side in ("left", "right")]
        values = super().summary()
        values |= plain({key: getattr(self, key) for key in (*shares, *parts)})
        for entry, front in zip(values["fronts"], self.fronts, strict=True):
            entry |= plain({key: getattr(front, key) for key in (*shares, *ends)})
        return values

    @property
    def notes(self) -> tuple[str, ...]:
        """The old spelling of `remarks`. Without a front, it begins with the verdict."""
        return self.remarks if self.fronts else (self._absence, *self.remarks)

    @property
    def kind(self) -> str:
        """none, bistable, pushed, pulled, pinned, accelerating, two fronts or several fronts"""
        if len(self.fronts) == 1 or {front.kind for front in self.fronts} == {"accelerating"}:
            return self.fronts[0].kind
        return {0: "none", 2: "two fronts"}.get(len(self.fronts), "several fronts")

    @property
    def widening(self) -> float | None:
        """How fast the zone between the outermost fronts grows."""
        if len(self.fronts) < 2:
            return None
        rate = self.fronts[-1].velocity - self.fronts[0].velocity
        return rate if math.isfinite(rate) else None

    @property
    def verdict(self) -> str:
        if not self.fronts:
            return self._absence
        if len(self.fronts) == 1:
            return self._movement(self.fronts[0])
        count = "two" if len(self.fronts) == 2 else len(self.fronts)
        between = " and ".join(self._state(front.right) for front in self.fronts[:-1])
        rate = "ever faster"
        if self.widening is not None:
            error = sum(front.speed_error or 0 for front in (self.fronts[0], self.fronts[-1]))
            rate = f"by {_known_digits(self.widening, error)} {_per_time(self.generations)}"
        return f"There are {count} fronts. Between them a zone of {between} widens {rate}."

    def describe(self) -> str:
        lines = [] if len(self.fronts) == 1 else [self.verdict]
        for number, front in enumerate(self.fronts, 1):
            label = f"Front {number}: " if len(self.fronts) > 1 else ""
            lines.append(f"{label}{self._movement(front)} {_KINDS.get(front.kind, '')}".strip())
            lines += self._table(front)
        return "\n".join(map(paragraph, lines))

    @property
    def _hybridises(self) -> bool:
        """Whether hybrids are born and live, which complete assortment or their death prevents."""
        ends = (end for f in self.fronts for end in (f.left_genotypes, f.right_genotypes))
        within = any(front.hybrid_share for front in self.fronts)
        return within or any(end is not None and end[1] > 0 for end in ends)

    def _state(self, state: Array) -> str:
        densities = state[: len(self.species)]
        present = [name for name, n in zip(self.species, densities, strict=True) if n > 0]
        if len(present) == 2:
            return "mixed ancestry" if self._hybridises else "coexistence"
        levels = {float(f.left[: len(self.species)].sum()) for f in self.fronts if f.left[0] > 0}
        if len(self.species) == 1 and present and len(levels) > 1:
            return f"{present[0]} at density {densities[0]:.4g}"
        return present[0] if present else "empty space"

    def _movement(self, front: Boundary) -> str:
        left, right = self._state(front.left), self._state(front.right)
        if front.speed is not None and abs(front.speed) <= (front.speed_error or 0):
            boundary = "hybrid zone" if self._hybridises else "boundary"
            return f"The {boundary} between {left} and {right} stands still."
        winner, loser = (left, right) if front.velocity > 0 else (right, left)
        ahead, behind = (
            f"the {'zone' if name in _SHARED else 'range'} of {name}" for name in (loser, winner)
        )
        moves = f"T{behind[1:]} advances into {'empty space' if loser == 'empty space' else ahead}"
        if winner == "empty space":
            moves = f"T{ahead[1:]} retreats"
        if front.hybrid_share and not {left, right} & {*_SHARED}:
            moves = f"The hybrid zone moves into {ahead}"
        if front.speed is None:
            return f"{moves} at an accelerating pace, with no final speed: {front.reason}."
        speed = _known_digits(abs(front.speed), front.speed_error or 0)
        return f"{moves} at a speed of {speed} {_per_time(self.generations)}."

    def _table(self, front: Boundary) -> list[str]:
        sign = f"when {self.species[0]} advances" if len(self.fronts) == 1 else "to the right"
        each = "allele" if self._hybridises else "species"
        remarks = {
            "speed": f"positive {sign}",
            "overlap": f"where each {each} is at least {OVERLAP_SHARE:.0%}",
            "hybrid_share": "their share of the individuals at the centre",
        }
        if front.kind == "pushed" and front.linear_speed:
            remarks["speed"] += f"; growth when rare gives {front.linear_speed:.4g}"
        if front.lag:
            remarks["speed"] += f"; a run is slower by {front.lag:.3g} / t"
        rows = []
        for name in MEASURES:
            if (value := getattr(front, name)) is not None:
                shown = with_error(value, getattr(front, f"{name}_error"))
                label = "hybrids" if name == "hybrid_share" else name
                rows.append(f"  {label:8} {shown:26} {remarks.get(name, '')}".rstrip())
        for side, densities in (("left", front.left_genotypes), ("right", front.right_genotypes)):
            if densities is not None and densities[1] > 0:
                rows.append(f"  {side:8} {_parts(self.genotypes, densities)}")
        for side, stages in (("left", front.left_stages), ("right", front.right_stages)):
            for name, densities in zip(
                self.species, () if stages is None else stages, strict=False
            ):
                if densities.any():
                    rows.append(f"  {side:8} {name}: {_parts(self.stages, densities)}")
        return rows


def _parts(names: Sequence[str], densities: Array) -> str:
    return ", ".join(f"{name} {n:.4g}" for name, n in zip(names, densities, strict=True) if n)


def _known_digits(value: float, error: float) -> str:
    """To four digits, or to fewer if the error reaches the earlier ones."""
    exact = error < _FOUR_DIGITS * value
    return f"{value:.4g}" if exact else with_error(value, error).split(" ")[0]


def _per_time(generations: bool) -> str:
    return "a generation" if generations else "per unit of time"


@dataclass(frozen=True, eq=False, repr=False)
class Standstill(Result):
    """The value of a parameter at which a front stands still."""

    parameter: str
    value: float | None
    """The lowest that was found."""
    error: float | None
    front: Front | None
    """At that value."""
    speeds: xr.DataArray
    """Of the end of each species' range, at every value tried. One front gives both the same."""
    verdict: str
    numbers: tuple[int, ...]
    """The species' places in the model, from 0."""

    json_keys = "parameter value error verdict front tried=speeds.value speeds"

    def describe(self) -> str:
        return paragraph(self.verdict)


def turning(key: str, name: str, at: str, sides: tuple[float, float], *, stands: bool) -> str:
    """`sides` are the speeds at which the range grows, below and above the value `at`."""
    below, above = map(_verb, sides)
    turn = "stands still at {} = {}" if stands else "turns at {} = {} without standing still"
    return (
        f"The front {turn.format(key, at)}. Below that {name} {below}, and above it {name} {above}."
    )


def end_of_rest(key: str, name: str, at: str, speed: float, *, moves_below: bool) -> str:
    here, there = ("Below", "above") if moves_below else ("Above", "below")
    return (
        f"{here} {key} = {at} the range of {name} {_verb(speed)}, and {there} that it stands still."
    )


def no_turn(key: str, name: str, values: Sequence[float], speeds: Sequence[float]) -> str:
    """`speeds` are at those of the values that have a front."""
    tried = f"{len(values)} values of {key} from {values[0]:g} to {values[-1]:g}"
    if not speeds:
        return f"There is no standstill: the range of {name} has no front at any of {tried}."
    if not speeds[0]:
        return f"There is no single standstill: the front stands still at all {tried}."
    some = f"{len(speeds)}, and has no front at the rest, of"
    where = "all" if len(speeds) == len(values) else some
    return f"There is no standstill: {name} {_verb(speeds[0])} at {where} {tried}."


def _verb(speed: float) -> str:
    return "advances" if speed > 0 else "retreats"


@dataclass(frozen=True, eq=False, repr=False)
class FrontPosition(Result):
    """Where a range's edge was in each frame of a run, and how fast it moved.

    The remarks say why the position is withheld, in all frames or in some, or is not along x.
    """

    species: tuple[str, ...]
    number: int
    """The first one's place in the run, from 0."""
    axis: str
    """What the position is along: x, y, a layer, a formula, or a direction as "(x, y)"."""
    course: xr.Dataset
    """Over time: `position` and `count`; on a line every `crossing`, or else the `roughness`; and
    for a contour of equal area its `agreement` with the range. Between species that hybridise, the
    zone's `width` and the `hybrid_share` at its centre."""
    speed: float | None
    """Positive towards larger coordinates."""
    speed_error: float | None
    fitted: tuple[float, float] | None
    """The times between which the speed was fitted."""
    generations: bool
    kilometres: float | None = None
    """To a degree, where positions are in degrees. The speed is then in kilometres."""

    reason = OldSpelling(lambda remarks: " ".join(remarks) or None)
    json_keys = "speed speed_error fitted species axis reason time=course.time position"

    @property
    def position(self) -> xr.DataArray:
        """NaN in a frame without a front, or in which its position has no meaning."""
        return self.course["position"]

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them, with those of any hybrid zone over time."""
        zone = (name for name in ("width", "hybrid_share") if name in self.course)
        return super().summary() | {name: plain(self.course[name]) for name in zone}

    def describe(self) -> str:
        return paragraph([*self._sentences(), *self._zone()])

    def _zone(self) -> Iterator[str]:
        if "width" not in self.course or self.course["width"].isnull().all():
            return
        zone = self.course[["width", "hybrid_share"]]
        zone = (zone.mean("replicate") if "replicate" in zone.dims else zone).dropna("time")
        times, widths, shares = (zone[key].to_numpy() for key in ("time", "width", "hybrid_share"))
        unit = " km" * ("units" in self.course["width"].attrs)
        yield (
            f"At t = {times[-1]:g} the hybrid zone was {widths[-1]:.3g}{unit} wide, and "
            f"{shares[-1]:.1%} of the individuals at its centre were hybrids."
        )
        half = int(np.abs(times - (times[0] + times[-1]) / 2).argmin())
        if abs(widths[half] / widths[-1] - 1) > _STEADY_WIDTH:
            yield f"It had not settled: at t = {times[half]:g} it was {widths[half]:.3g} wide."

    def _sentences(self) -> Iterator[str]:
        if self.position.isnull().all():
            if self.remarks:
                yield f"No position is given for the front of {self.species[0]}."
            else:
                against = f" against {self.species[1]}" if len(self.species) > 1 else ""
                yield f"The range of {self.species[0]} has no front{against} in any frame."
                if against:
                    yield "For its edge with empty space, give it alone as `species`."
            return
        label = self.position.attrs["long_name"]
        mean = self.position.mean("replicate") if self.position.ndim > 1 else self.position
        last = mean.dropna("time")[-1]
        yield (
            f"The front of {self.species[0]} was last at {label} = {float(last):.5g}, "
            f"at t = {float(last['time']):g}."
        )
        if self.speed is None or self.speed_error is None or self.fitted is None:
            yield "It is in too few frames for a speed."
        else:
            unit = "km " * bool(self.kilometres) + _per_time(self.generations)
            first, final = mean.sel(time=list(self.fitted)).to_numpy()
            yield (
                f"From t = {self.fitted[0]:g} to {self.fitted[1]:g} it moved along {self.axis} "
                f"from {first:.5g} to {final:.5g}, a change of {final - first:+.3g}, at "
                f"{with_error(self.speed, self.speed_error)} {unit}."
            )
            if self.speed_error > abs(self.speed) and f"{first:.3g}" != f"{final:.3g}":
                yield "It kept no steady pace."
        if "agreement" in self.course:
            agreement = float(self.course["agreement"].where(self.position.notnull()).median())
            yield (
                "The position is the contour that encloses as much habitat as the range holds, and "
                f"their agreement is {agreement:.2f} out of 1."
            )
        if (most := int(self.course["count"].max())) > 1:
            yield f"There were up to {most} fronts, and this is the range's leading one."


@dataclass(frozen=True, eq=False, repr=False)
class Coarsening(Result):
    """How fast a mosaic's scale grows: the habitat's area over the length of all boundaries."""

    patches: xr.Dataset
    exponent: float | None
    """The scale grows as the time since the start to this power."""
    exponent_error: float | None
    rate: float | None
    """The growth of the square of the scale per unit of time."""
    rate_error: float | None
    fitted: tuple[float, float] | None
    """The times between which both were fitted."""
    generations: bool

    json_keys = "exponent exponent_error rate rate_error fitted"

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them, with the patches' totals over time."""
        series = ("time", "species", "count", "area", "boundary_length", "scale")
        return super().summary() | {name: plain(self.patches[name]) for name in series}

    def describe(self) -> str:
        ends = self.patches[["count", "boundary_length"]].isel(time=[0, -1])
        ends = ends.mean("replicate") if "replicate" in ends.dims else ends
        counts, lengths = ends["count"].sum("species").values, ends["boundary_length"].values
        words = (
            f"The number of patches went from {counts[0]:.4g} to {counts[1]:.4g}, and the length "
            f"of their boundaries from {lengths[0]:.4g} to {lengths[1]:.4g}. "
        )
        if self.exponent is None or self.rate is None or self.fitted is None:
            words += "Too few frames have boundaries for a rate of coarsening."
        else:
            words += (
                f"From t = {self.fitted[0]:g} to {self.fitted[1]:g} the scale of the mosaic went "
                f"as time to the power {with_error(self.exponent, self.exponent_error or 0)}, and "
                f"its square changed by {with_error(self.rate, self.rate_error or 0)} "
                f"{_per_time(self.generations)}. Curvature alone "
                "gives a power of 0.5, and a mosaic that has stopped gives 0."
            )
        return paragraph(words)
