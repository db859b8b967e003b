"""The lowest starting frequency from which a species persists."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.phase import words
from spatialri.analysis.phase.destinations import Destinations
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.equilibria import Equilibria, equilibria
from spatialri.analysis.phase.fate import fate_of
from spatialri.analysis.phase.stability import absent_rates, margins, resident_rates
from spatialri.errors import InputError, SimulationError, choose
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number, as_whole

# Log odds from about 1e-9 to 1 - 1e-9, closest near a half but not on it, where ties are exact.
_SCAN = np.sinh(np.linspace(-3.73, 3.72, 96))
_RARER = np.linspace(-46, -23, 12)
_PERSISTS, _LOST, _UNKNOWN = 1, 0, -1


@dataclass(frozen=True, eq=False, repr=False)
class MinimumFrequency(Answer):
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


def minimum_frequency(
    model: Model | Scenario | str, space: Any = None, *, species: Any = 1, total: Any = None
) -> MinimumFrequency:
    """The lowest share of the individuals from which a species, by name or number, persists.

    It replaces that share of the residents: the other species at their equilibrium without it.
    `total` scales the whole start to another summed density.
    """
    found = equilibria(model, space)
    dynamics, names = found.dynamics, found.dynamics.model.species
    if len(names) < 2:
        raise InputError(
            "A lone species has no frequency. Its unstable equilibrium, from `spatialri "
            "equilibria` (sr.equilibria), is the lowest density from which it persists."
        )
    focal = _place(names, species)
    resident, remarks = _on_their_attractor(dynamics, _resident(found, focal))
    total = resident[: len(names)].sum() if total is None else total
    total = as_number("total", total, positive=True)
    destinations = Destinations(found)

    def outcomes(log_odds: Array, tolerance: float) -> tuple[Any, Any]:
        mix = resident[: len(names)] / resident[: len(names)].sum()
        densities = np.outer(mix, total * _share(-log_odds))
        densities[focal] = total * _share(log_odds)
        starts = dynamics.with_fields(densities)
        fields = np.flatnonzero(resident[len(names) :]) + len(names)
        starts[fields] = resident[fields, None]
        labels = destinations.of(starts, tolerance)
        known = [
            _UNKNOWN if d.present is None else int(d.present[focal]) for d in destinations.known
        ]
        return np.array(known)[labels], labels

    # A species that declines when rare has a threshold, however low that is.
    tried = np.append(_RARER, _SCAN) if _declines(dynamics, resident, focal) else _SCAN
    scan, labels = outcomes(tried, 1e-5)
    first = int((scan == _PERSISTS).argmax()) if (scan == _PERSISTS).any() else len(scan)
    last_lost = int((scan != _LOST).argmax()) - 1
    if scan[0] == _UNKNOWN or (first == len(scan) and _UNKNOWN in scan):
        raise SimulationError(
            f"From a frequency of {_share(tried[last_lost + 1]):.3g} it is not known whether "
            f"{names[focal]} persists ({destinations.known[labels[last_lost + 1]].name}). Follow "
            "that start with `spatialri fate` (sr.phase.fate)."
        )
    notes = ["It is lost again from some higher frequencies."] * int(_LOST in scan[first:])
    notes += [*remarks, *found.notes]
    if first == len(scan):
        return MinimumFrequency(names[focal], None, None, total, None, " ".join(notes))
    ending = destinations.known[labels[first]]
    if first == 0:
        bracket = (0.0, float(_share(tried[0])))
        return MinimumFrequency(names[focal], 0.0, bracket, total, ending.name, " ".join(notes))
    low, high = tried[last_lost], tried[first]
    while ending.fate is None and high - low > 1e-6:
        # A little wider, since the last round's errors may have misplaced a start at its edge.
        trials = np.linspace(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 100)
        scan, labels = outcomes(trials, 1e-7)
        first = int((scan != _LOST).argmax())
        if not first or scan[first] == _UNKNOWN:
            break
        low, high, ending = trials[first - 1], trials[first], destinations.known[labels[first]]
    bracket = (float(_share(low)), float(_share(high)))
    if _is_wide(*bracket):
        notes.insert(0, "The threshold is only known to lie between those two frequencies.")
    middle = float(_share((low + high) / 2))
    return MinimumFrequency(names[focal], middle, bracket, total, ending.name, " ".join(notes))


def _declines(dynamics: Dynamics, resident: Array, focal: int) -> bool:
    rates = absent_rates(dynamics, resident)[np.flatnonzero(resident == 0) == focal]
    return bool((margins(rates, dynamics.generations) < 0).all())


def _is_wide(low: float, high: float) -> bool:
    return high - low > 1e-4 * high * (1 - low)


def _share(log_odds: Any) -> Any:
    return 1 / (1 + np.exp(-log_odds))


def _place(names: tuple[str, ...], species: Any) -> int:
    if isinstance(species, str) and (species in names or not species.isdigit()):
        return names.index(choose("species", species, names))
    return as_whole("species", species, low=1, high=len(names)) - 1


def _on_their_attractor(dynamics: Dynamics, resident: Array) -> tuple[Array, list[str]]:
    """Residents that would leave their equilibrium are met where they go instead."""
    if (margins(resident_rates(dynamics, resident), dynamics.generations) > 1e-12).any():
        nudged = resident * (1 + 0.01 * np.arange(1, dynamics.size + 1))
        ending = fate_of(dynamics, nudged, None)
        if ending.kind in ("cycle", "quasi-periodic", "chaos") and ending.present.any():
            peak = ending.attractor[: dynamics.species].sum(axis=0).argmax()
            remark = "The residents oscillate, and it arrives at their peak: other moments differ."
            return ending.attractor[:, peak], [remark]
    return resident, []


def _resident(found: Equilibria, focal: int) -> Array:
    """The fullest equilibrium without the species, by preference one that would last."""
    dynamics = found.dynamics

    def merit(state: Array) -> tuple[bool, int, float]:
        others = np.flatnonzero(state == 0) != focal
        rates = [*resident_rates(dynamics, state), *absent_rates(dynamics, state)[others]]
        lasts = not (margins(rates, dynamics.generations) > 1e-12).any()
        return lasts, int((state > 0).sum()), state[: dynamics.species].sum()

    without = [one.state for one in found if one.density.any() and not one.density[focal]]
    if without:
        return max(without, key=merit)
    # The others cannot live alone, so they start evenly, at the most that any equilibrium holds.
    state = np.zeros(dynamics.size)
    most = max((one.density.sum() for one in found), default=0.0) or 1.0
    state[: dynamics.species], state[focal] = most / (dynamics.species - 1), 0.0
    return state
