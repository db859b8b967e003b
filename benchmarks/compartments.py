"""Stages, hybrids and traits, each beside as many plain species as it has compartments.

All have interference and competition among all their species. In continuous time the cost is per
evaluation of the rates, with everything else that a step does shared out among its evaluations.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from race import Line, Side, in_turns
from workload import BACKGROUND, CELLS_PER_UNIT, COMPETITION, INTERFERENCE, MOBILITY, PLAIN

import spatialri as sr

CELLS = 512
UNTIL, GENERATIONS, SIGMA = 10.0, 20, 4 / CELLS_PER_UNIT
WORK = {
    "stages": ("Two species of two stages", 4, 1.2),
    "hybrids": ("Two species and their hybrids", 3, 1.5),
    "traits": ("Two species with one trait", 4, 1.5),
}
"""For each mechanism: its name, its number of compartments, and the aim."""
READS = {"traits": ("z_1 - z_2", "z"), "like traits": ("u - v", "{own}")}
"""What sets interference and deaths. Beside traits, plain species read densities in their place."""


def model(names: str, time: str, mechanism: str | None = None) -> sr.Model:
    def each(formula: str, stage: str = "") -> list[str]:
        def others(own: str) -> str:
            return f"({' + '.join(name + stage for name in names if name != own)})"

        return [formula.format(own=own + stage, others=others(own)) for own in names]

    mated, crowd = "{own} / ({own} + b * {others})", "{own} + c * {others}"
    parameters = {"b": INTERFERENCE, "c": COMPETITION, "d": BACKGROUND}
    parameters |= {"m": MOBILITY} if time == "continuous" else {"sigma": SIGMA}
    terms = []
    if mechanism == "hybrids":  # They take the place of interference.
        terms, mated = [sr.terms.Hybridisation(assortment=1 - parameters.pop("b"))], "1"
    if mechanism == "traits":
        terms = [sr.terms.Trait("z", variance=0.1, start=[0.1, -0.1])]
    death = "d"
    if mechanism in READS:
        gap, own = READS[mechanism]
        mated = mated.replace("b *", f"b * exp(-({gap})^2) *")
        death = f"d + 0.001 * {own}^2"
    birth = f"2 * {mated}" if time == "continuous" else f"8 * {mated} / (1 + {crowd})"
    death += f" + {crowd}" * (time == "continuous")
    slots = {"birth": each(birth), "death": each(death)}
    if mechanism == "stages":
        larva = {"death": each(death, ".larva"), "becomes": {"adult": 0.5}}
        adult = {"death": "d", "offspring": {"larva": each(birth, ".adult")}}
        slots = {"stages": {"larva": larva, "adult": adult}}
    return sum(
        terms, sr.Model.from_formulas(list(names), parameters=parameters, time=time, **slots)
    )


def seconds_per_step(model: sr.Model) -> tuple[float, float]:
    u, v = PLAIN.start(CELLS)
    start = np.array([u, v, u.T, v.T][: len(model.species)]) * 2 / len(model.species)
    if model.stages:
        start = sr.initial.uniform(stages={"larva": [u, v], "adult": [u, v]})
    space = sr.Landscape.rectangle(CELLS / CELLS_PER_UNIT, CELLS)
    if model.time == "generations":
        live = sr.Simulation(model, space, start, until=GENERATIONS)
        live.integrate(GENERATIONS)
        return live.seconds / GENERATIONS, np.nan
    live, evaluations = sr.Simulation(model, space, start, until=UNTIL), 0
    explicit, attempt = live.stepper.explicit, live.stepper.explicit._attempt

    def counted(*arguments):
        nonlocal evaluations
        plan = attempt(*arguments)
        evaluations += len(plan.routes)
        return plan

    explicit._attempt = counted
    live.integrate(UNTIL)
    return live.seconds / evaluations, np.nan


def beside_plain(mechanism: str, repeats: int) -> Iterator[Line]:
    name, count, aim = WORK[mechanism]
    for time, step in (("continuous", "evaluation"), ("generations", "generation")):
        ours = model("uv", time, mechanism)
        rivals = {f"{count} plain species": None}
        if mechanism == "traits":
            rivals[f"{count} plain species with the same formulas"] = "like traits"
        sides = [Side(name.lower(), partial(seconds_per_step, ours))]
        for rival, kind in rivals.items():
            sides.append(Side(rival, partial(seconds_per_step, model("uvwz"[:count], time, kind))))
        work = f"{name}, {CELLS} x {CELLS}, per {step}"
        seconds, _ = in_turns(work, sides, repeats)
        for side, theirs in zip(sides[1:], seconds[1:], strict=True):
            yield Line(work, side.name, seconds[0] / theirs, aim, at_most=True)


stages, hybrids, traits = (partial(beside_plain, mechanism) for mechanism in WORK)
