"""The points of a sweep: the values of each varied key, their combinations, and their scenarios.

Listed keys form a full factorial design. Ranges without a count are sampled together, by a
scrambled Sobol sequence or a Latin hypercube.
"""

from __future__ import annotations

import hashlib
import itertools
import math
import numbers
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, quote, warn
from spatialri.io.scenario.reading import parse_changes
from spatialri.io.scenario.writing import identity
from spatialri.model.parameters import as_number, as_whole, is_list
from spatialri.numerics import Array
from spatialri.scenario import KEYS, Scenario

MOST_RUNS = 10_000_000
"""Points times replicates."""
_FORMS = "Write START:STOP:COUNT, START:STOP:COUNT:log, or a list such as 0.1,0.2,0.5."
POINT = "point"
"""The dimension of points that lie on no grid."""
MOST_BASES = 1000
_MOST_PROBES = 30


@dataclass(frozen=True, eq=False)
class VariedKey:
    """The values that one key takes: a range, a list, or limits to sample between."""

    key: str
    values: NDArray[Any]
    """An array, of objects unless all are numbers. Only the two limits if `sampled`."""
    logarithmic: bool = False
    sampled: bool = False
    ranged: bool = False
    """Given as a range, and not as a list."""
    whole: bool = False
    """The key takes whole numbers only."""

    @property
    def numeric(self) -> bool:
        return bool(self.values.dtype != object)

    @property
    def dimension(self) -> str:
        return POINT if self.sampled else self.key

    def at(self, index: int) -> Any:
        return self.values[index].item() if self.numeric else self.values[index]

    def labels(self) -> NDArray[Any]:
        """The values as a file can hold them."""
        return self.values if self.numeric else np.array(list(map(_label, self.values)), object)


def require_size(runs: int, what: str) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"{what} makes {runs:,} runs, and the limit is {MOST_RUNS:,} (points times "
            "replicates). Use fewer values, or a Sobol sample."
        )


def read_axis(key: Any, given: Any) -> VariedKey:
    if not isinstance(key, str) or not key.strip():
        raise InputError(f"A key to vary is a name such as 'b' or 'run.until', not {quote(key)}.")
    key = key.strip()
    if isinstance(given, str):
        return _from_text(key, given.strip())
    if isinstance(given, range):
        require_size(len(given), f"Varying {key}")
    if is_list(given):
        return _from_list(key, list(given))
    if np.ndim(given) >= 1:
        array = np.asarray(given)
        return _from_list(key, array.tolist() if array.ndim == 1 else list(array))
    raise InputError(
        f"Cannot vary {key} over {quote(given)}. Give a list of values, or a range as text such "
        "as '0.1:0.5:9'."
    )


def spaced(key: str, start: float, stop: float, count: int, logarithmic: bool) -> VariedKey:
    """Rounded, so that the third of 0.1:0.5:5 is the 0.3 that a user would type."""
    if logarithmic:
        values = np.array([float(f"{v:.13g}") for v in np.geomspace(start, stop, count)])
    else:
        decimals = 13 - math.floor(math.log10(max(abs(start), abs(stop), 1e-280)))
        values = np.round(np.linspace(start, stop, count), decimals) + 0.0
    values[0], values[-1] = start, stop
    if len(np.unique(values)) < count:
        raise InputError(f"The range of {key}, {start!r} to {stop!r}, has no {count} values.")
    return VariedKey(key, values, logarithmic, ranged=True)


def _from_text(key: str, text: str) -> VariedKey:
    if not text:
        raise InputError(f"There are no values for {key}. {_FORMS}")
    if ":" in text and "," not in text and not set(text) & set("[\\"):
        return _from_range(key, text)
    items = parse_changes([f"items=[{text}]"])["items"]
    # As a formula, 0.5-0.1 would be the one value 0.4.
    if not is_list(items) or re.fullmatch(r"[\d.]+([-;\s]+[\d.]+)+", text):
        raise InputError(f"Cannot read {key}={quote(text)}. {_FORMS}")
    # Brackets round the whole are the list's own: [0.1,0.2] is two values, and [1,2],[3,4] too.
    return _from_list(key, items[0] if len(items) == 1 and is_list(items[0]) else items)


def _from_range(key: str, text: str) -> VariedKey:
    parts = [part.strip() for part in text.split(":")]
    logarithmic = parts[-1].lower() == "log"
    parts, named = parts[: len(parts) - logarithmic], f"{key}={text}"
    if len(parts) not in (2, 3):
        raise InputError(f"Cannot read the range {quote(named)}. {_FORMS}")
    try:
        start, stop = (as_number("an end", part, low=-math.inf) for part in parts[:2])
        count = as_whole("COUNT", parts[2], low=-(2**63)) if parts[2:] else None
    except InputError as error:
        raise InputError(f"In the range {quote(named)}, {error} {_FORMS}") from None
    if (count is not None and count < 1) or (start == stop and count != 1):
        raise InputError(
            f"The range {quote(named)} is empty. Give two different ends and a COUNT of 2 or more."
        )
    if count == 1 and start != stop:
        raise InputError(f"The range {quote(named)} needs a COUNT of 2 or more for its two ends.")
    if logarithmic and min(start, stop) <= 0:
        raise InputError(f"The logarithmic range {quote(named)} needs ends above zero.")
    if not math.isfinite(stop - start):
        raise InputError(f"The range {quote(named)} is too wide.")
    if count is None:
        return VariedKey(key, np.sort([start, stop]), logarithmic, sampled=True, ranged=True)
    require_size(count, f"The range {quote(named)}")
    return spaced(key, start, stop, count, logarithmic)


def _from_list(key: str, items: list[Any]) -> VariedKey:
    if not items:
        raise InputError(f"The list of values for {key} is empty.")
    items = [_number_if_any(item) for item in items]
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items):
        values = np.array(items)
        if values.dtype == object or not np.isfinite(values).all():
            raise InputError(f"The values of {key} must be finite numbers, not {quote(items)}.")
        axis = VariedKey(key, values, _is_geometric(values))
    else:
        axis = VariedKey(key, np.fromiter(items, dtype=object, count=len(items)))
    labels, counts = np.unique(axis.labels(), return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{key} has the value {labels[counts.argmax()]} twice. To repeat a point, give "
            "replicates."
        )
    return axis


def _number_if_any(item: Any) -> Any:
    """TOML does not read .5 as a number."""
    try:
        return float(item) if isinstance(item, str) else item
    except ValueError:
        return item


def _is_geometric(values: Array) -> bool:
    """Whether listed values are best shown on a logarithmic scale."""
    if len(values) < 3 or values.min() <= 0:
        return False
    steps = np.diff(np.log(np.sort(values)))
    return bool(steps.sum() > math.log(8) and steps.max() < 1.5 * steps.min())


def _label(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_label(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.size > 16:
        return f"map {digest(value)[:6]}"
    if is_list(value) or np.ndim(value):
        return "[" + ", ".join(map(_label, value)) + "]"
    return str(value).lower() if isinstance(value, bool | None) else str(value)


def digest(values: NDArray[Any]) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).data).hexdigest()[:16]


def read_axes(vary: Any) -> list[VariedKey]:
    if not isinstance(vary, Mapping):
        raise InputError(
            f"vary maps keys to values, such as {{'b': '0.1:0.5:9'}}. It cannot be {quote(vary)}."
        )
    return [read_axis(key, given) for key, given in vary.items()]


@dataclass(frozen=True, eq=False)
class Design:
    """Points are numbered with the last dimension running fastest.

    The axes that are `sampled` hold a value for each place along the dimension POINT.
    """

    axes: tuple[VariedKey, ...]

    @classmethod
    def of(
        cls,
        axes: Sequence[VariedKey],
        sobol: int | None,
        latin: int | None,
        replicates: int,
        seed: int,
    ) -> Design:
        free = [axis for axis in axes if axis.sampled]
        if not axes and replicates == 1:
            raise InputError(
                "A sweep needs a key to vary, such as --vary b=0.1:0.5:9, or else replicates."
            )
        if sobol is not None and latin is not None:
            raise InputError("Choose either a Sobol sample or a Latin hypercube, not both.")
        size = latin if sobol is None else sobol
        if size is None and free:
            raise InputError(
                f"The range of {free[0].key} has no COUNT. Write START:STOP:COUNT, or sample it "
                "with --sobol N or --latin N, or search it with --precision P."
            )
        if size is not None and not free:
            raise InputError("A sample needs a range without a COUNT, such as b=0.1:0.9.")
        count = 1 if size is None else as_whole("The size of a sample", size, low=1)
        listed = math.prod(len(axis.values) for axis in axes if not axis.sampled)
        require_size(count * listed * replicates, "This sweep")
        shares = iter(_shares(len(free), count, sobol is not None, seed).T if free else ())
        return cls(tuple(_filled(axis, next(shares)) if axis.sampled else axis for axis in axes))

    @property
    def sizes(self) -> dict[str, int]:
        return {axis.dimension: len(axis.values) for axis in self.axes} or {POINT: 1}

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def places(self, point: int) -> tuple[int, ...]:
        """The index into each axis."""
        found = {}
        for name, size in reversed(self.sizes.items()):
            point, found[name] = divmod(point, size)
        return tuple(found[axis.dimension] for axis in self.axes)

    def coordinates(self) -> dict[str, Any]:
        return {
            a.key: (a.dimension, a.labels(), {"scale": "log" if a.logarithmic else "linear"})
            for a in self.axes
        }

    def identity(self) -> dict[str, str]:
        described = {"the varied keys": ", ".join(axis.key for axis in self.axes)}
        for axis in self.axes:
            labels = axis.labels()
            described[f"the range of {axis.key}"] = (
                f"{len(labels)} values, {labels[0]:g} to {labels[-1]:g} ({digest(labels)[:8]})"
                if axis.numeric
                else ", ".join(labels)
            )
        return described


def _shares(keys: int, count: int, sobol: bool, seed: int) -> Array:
    """(point, key), in the unit cube."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        sampler = qmc.Sobol if sobol else qmc.LatinHypercube
        return np.asarray(sampler(keys, seed=seed).random(count))


def _filled(axis: VariedKey, shares: Array) -> VariedKey:
    # So that rounding gives the two ends their full share.
    ends = axis.values + np.array([-0.5, 0.5]) if axis.whole else axis.values
    low, high = np.log(ends) if axis.logarithmic else ends
    values = low + shares * (high - low)
    values = np.clip(np.exp(values) if axis.logarithmic else values, *axis.values)
    return replace(axis, values=np.rint(values).astype(np.int64) if axis.whole else values)


class Case(NamedTuple):
    """One of the family's bases, and the numbers to put into it."""

    base: int
    numbers: dict[str, float]


@dataclass(frozen=True, eq=False)
class ScenarioFamily:
    """The scenario at every point of a sweep, in a form that needs no file.

    A worker puts numbers into a loaded scenario. Any other value may name a file or another model,
    so each combination of those is loaded here, as a base of its own.
    """

    axes: tuple[VariedKey, ...]
    loaded: tuple[bool, ...]
    """For each axis, whether its values are in the bases."""
    bases: tuple[Scenario, ...]

    @classmethod
    def of(
        cls, source: Any, changes: Mapping[str, Any], axes: Sequence[VariedKey]
    ) -> ScenarioFamily:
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
            next(reader.valid(dict(zip(apart, places, strict=True))))[1]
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


def derived(base: Scenario, numbers: Mapping[str, float]) -> Scenario:
    """The scenario with these keys set, without reading any file."""
    if not any(key.split(".")[0].lower() in KEYS for key in numbers):
        return replace(base, model=base.model.with_parameters(numbers))
    # A scenario's tables leave out noise that is switched off, with its correlations.
    noise = {f"noise.{key}": value for key, value in vars(base.noise).items() if value is not None}
    return Scenario.load(base, {k: v for k, v in noise.items() if k not in numbers} | {**numbers})


class _Reader:
    """Loads points from the source, as `--set` would."""

    def __init__(self, source: Any, changes: Mapping[str, Any], axes: Sequence[VariedKey]) -> None:
        varied = [axis.key for axis in axes]
        self.source, self.axes = source, axes
        self.changes = {key: value for key, value in changes.items() if key not in varied}
        if any(key.lower() == "run.replicates" for key in varied):
            raise InputError("run.replicates cannot be varied. All points have as many.")

    def load(self, places: Sequence[int]) -> Scenario:
        pairs = sorted(zip(self.axes, places, strict=True), key=lambda pair: pair[0].numeric)
        return Scenario.load(self.source, self.changes | {a.key: a.at(i) for a, i in pairs})

    def valid(self, fixed: Mapping[int, int]) -> Iterator[tuple[tuple[int, ...], Scenario]]:
        """Points that load, with the `fixed` places on some axes. It is an error if none does.

        It tries the middle of the sweep, two opposite corners, and then other corners and edges.
        """
        options = [
            [fixed[index]] * 3 if index in fixed else _middle_and_ends(axis)
            for index, axis in enumerate(self.axes)
        ]
        others = itertools.islice(itertools.product(*map(dict.fromkeys, options)), _MOST_PROBES)
        errors, probes = [], dict.fromkeys([*zip(*options, strict=True), *others])
        for places in probes:
            try:
                yield places, self.load(places)
            except InputError as error:
                errors.append(error)
        if len(errors) == len(probes):
            raise errors[0]

    def needs_source(self, index: int, fixed: Mapping[int, int]) -> bool:
        """Whether a number of this key cannot be put into a scenario that is already loaded."""
        axis, tried, refusals = self.axes[index], False, set()
        for places, base in self.valid(fixed):
            others = {}
            for place in set(_middle_and_ends(axis)) - {places[index]}:
                try:
                    others[place] = self.load((*places[:index], place, *places[index + 1 :]))
                except InputError as error:
                    if place not in refusals:
                        refusals.add(place)
                        warn(f"Points with {axis.key} = {axis.at(place):g} will fail: {error}")
            if not others:
                return False
            _require_alike([base, *others.values()])
            place, other = next(iter(others.items()))
            tried, wanted = True, identity(other)
            if wanted != identity(base):
                try:
                    return wanted != identity(derived(base, {axis.key: axis.at(place)}))
                except InputError:
                    return True
        if tried:
            raise InputError(
                f"Varying {axis.key} changes nothing in this scenario: it plays no part, or a key "
                "that is varied after it sets the same value."
            )
        return False


def _middle_and_ends(axis: VariedKey) -> list[int]:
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
