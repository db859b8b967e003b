"""The scenario at every point of a sweep, in a form that needs no file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from spatialri.errors import InputError, warn
from spatialri.io.identity import identity
from spatialri.io.scenario import KEYS, Scenario
from spatialri.sweeps.axes import Axis

MOST_BASES = 1000
_MOST_PROBES = 30


class Case(NamedTuple):
    """One of the family's bases, and the numbers to put into it."""

    base: int
    numbers: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Family:
    """A worker puts numbers into a loaded scenario. Any other value may name a file or another
    model, so each combination of those is loaded here, as a base of its own."""

    axes: tuple[Axis, ...]
    loaded: tuple[bool, ...]
    """For each axis, whether its values are in the bases."""
    bases: tuple[Scenario, ...]

    @classmethod
    def of(cls, source: Any, changes: Mapping[str, Any], axes: Sequence[Axis]) -> Family:
        """Refuses unknown keys, and a sweep in which no point could be found that makes sense."""
        reader = _Reader(source, changes, axes)
        worded = {index: 0 for index, axis in enumerate(axes) if not axis.numeric}
        loaded = [not axis.numeric or reader.needs_source(i, worded) for i, axis in enumerate(axes)]
        apart = [index for index, flag in enumerate(loaded) if flag]
        count = math.prod(len(axes[index].values) for index in apart)
        if count > MOST_BASES:
            raise InputError(
                f"{' and '.join(axes[i].key for i in apart)} would need {count:,} scenarios to be "
                f"read and kept, and the limit is {MOST_BASES:,}."
            )
        bases = tuple(
            reader.first_valid(dict(zip(apart, places, strict=True)))[1]
            for places in itertools.product(*(range(len(axes[i].values)) for i in apart))
        )
        _require_alike(bases)
        return cls(tuple(axes), tuple(loaded), bases)

    def case(self, places: Sequence[int]) -> Case:
        base, numbers = 0, {}
        for axis, loaded, place in zip(self.axes, self.loaded, places, strict=True):
            if loaded:
                base = base * len(axis.values) + place
            else:
                numbers[axis.key] = axis.at(place)
        return Case(base, numbers)

    def identity(self) -> dict[str, Any]:
        return {
            f"{key} (scenario {number})" if number > 1 else key: value
            for number, base in enumerate(self.bases, 1)
            for key, value in identity(base).items()
        }


def derived(base: Scenario, numbers: Mapping[str, Any]) -> Scenario:
    if not any(key.split(".")[0].lower() in KEYS for key in numbers):
        return replace(base, model=base.model.with_parameters(numbers))
    # A scenario's tables leave out noise that is switched off, with its correlations.
    noise = {f"noise.{key}": value for key, value in vars(base.noise).items() if value is not None}
    return Scenario.load(base, {k: v for k, v in noise.items() if k not in numbers} | {**numbers})


class _Reader:
    """Loads points from the source, as `--set` would."""

    def __init__(self, source: Any, changes: Mapping[str, Any], axes: Sequence[Axis]) -> None:
        varied = [axis.key for axis in axes]
        self.source, self.axes = source, axes
        self.changes = {key: value for key, value in changes.items() if key not in varied}
        if any(key.lower() == "run.replicates" for key in varied):
            raise InputError("run.replicates cannot be varied. All points have as many.")

    def load(self, places: Sequence[int]) -> Scenario:
        pairs = sorted(zip(self.axes, places, strict=True), key=lambda pair: pair[0].numeric)
        return Scenario.load(self.source, self.changes | {a.key: a.at(i) for a, i in pairs})

    def probes(self, fixed: Mapping[int, int]) -> Iterator[tuple[int, ...]]:
        """The middle of the sweep, two opposite corners, and then other corners and edges."""
        options = [
            [fixed[index]] * 3 if index in fixed else _middle_and_ends(axis)
            for index, axis in enumerate(self.axes)
        ]
        others = itertools.product(*map(dict.fromkeys, options))
        found = itertools.chain(zip(*options, strict=True), itertools.islice(others, _MOST_PROBES))
        return iter(dict.fromkeys(found))

    def valid(self, fixed: Mapping[int, int]) -> Iterator[tuple[tuple[int, ...], Scenario]]:
        errors, probes = [], list(self.probes(fixed))
        for places in probes:
            try:
                yield places, self.load(places)
            except InputError as error:
                errors.append(error)
        if len(errors) == len(probes):
            raise errors[0]

    def first_valid(self, fixed: Mapping[int, int]) -> tuple[tuple[int, ...], Scenario]:
        return next(self.valid(fixed))

    def needs_source(self, index: int, fixed: Mapping[int, int]) -> bool:
        """Whether a number of this key cannot be put into a scenario that is already loaded."""
        axis, tried, refusals = self.axes[index], False, set()
        for places, base in self.valid(fixed):
            others = []
            for place in set(_middle_and_ends(axis)) - {places[index]}:
                try:
                    others.append(
                        (place, self.load((*places[:index], place, *places[index + 1 :])))
                    )
                except InputError as error:
                    if place not in refusals:
                        refusals.add(place)
                        warn(f"Points with {axis.key} = {axis.at(place):g} will fail: {error}")
            if not others:
                return False
            _require_alike([base, *(other for _, other in others)])
            tried, wanted = True, identity(others[0][1])
            if wanted != identity(base):
                try:
                    return wanted != identity(derived(base, {axis.key: axis.at(others[0][0])}))
                except InputError:
                    return True
        if tried:
            raise InputError(
                f"Varying {axis.key} changes nothing in this scenario: it plays no part, or a key "
                "that is varied after it sets the same value."
            )
        return False


def _middle_and_ends(axis: Axis) -> list[int]:
    if not axis.numeric:
        return [0] * 3
    order = axis.values.argsort()
    return [int(order[len(order) // 2]), int(order[0]), int(order[-1])]


def _require_alike(bases: Sequence[Scenario]) -> None:
    first = bases[0]
    for base in bases:
        if base.model.species != first.model.species:
            raise InputError(
                f"All points need the same species, not {list(first.model.species)} and "
                f"{list(base.model.species)}. Set model.species."
            )
        if base.run.replicates != first.run.replicates:
            raise InputError("All points need the same number of replicates.")
