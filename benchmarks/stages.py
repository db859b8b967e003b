"""Two species of two stages beside four plain species, which have as many compartments.

Both have interference and competition among all their species. In continuous time the cost is per
evaluation of the rates, with everything else that a step does shared out among its evaluations.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from race import Line, Side, in_turns
from workload import BACKGROUND, CELLS_PER_UNIT, COMPETITION, INTERFERENCE, MOBILITY, PLAIN

import spatialri as sr

CELLS, AIM = 512, 1.2
UNTIL, GENERATIONS, SIGMA = 10.0, 20, 4 / CELLS_PER_UNIT


def model(names: str, time: str, *, staged: bool) -> sr.Model:
    def each(formula: str, stage: str = "") -> list[str]:
        def others(own: str) -> str:
            return f"({' + '.join(name + stage for name in names if name != own)})"

        return [formula.format(own=own + stage, others=others(own)) for own in names]

    mated, crowd = "{own} / ({own} + b * {others})", "{own} + c * {others}"
    birth, death = f"2 * {mated}", f"d + {crowd}"
    parameters = {"b": INTERFERENCE, "c": COMPETITION, "d": BACKGROUND}
    parameters |= {"m": MOBILITY} if time == "continuous" else {"sigma": SIGMA}
    if time == "generations":
        birth, death = f"8 * {mated} / (1 + {crowd})", "d"
    slots = {"birth": each(birth), "death": each(death)}
    if staged:
        larva = {"death": each(death, ".larva"), "becomes": {"adult": 0.5}}
        adult = {"death": "d", "offspring": {"larva": each(birth, ".adult")}}
        slots = {"stages": {"larva": larva, "adult": adult}}
    return sr.Model.from_formulas(list(names), parameters=parameters, time=time, **slots)


def seconds_per_step(model: sr.Model) -> tuple[float, float]:
    u, v = PLAIN.start(CELLS)
    stages = sr.initial.uniform(stages={"larva": [u, v], "adult": [u, v]})
    start = stages if model.stages else np.array([u, v, u.T, v.T]) / 2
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


def beside_plain(repeats: int) -> Iterator[Line]:
    for time, step in (("continuous", "evaluation"), ("generations", "generation")):
        staged, plain = model("uv", time, staged=True), model("uvwz", time, staged=False)
        sides = [
            Side("two species of two stages", lambda own=staged: seconds_per_step(own)),
            Side("four plain species", lambda own=plain: seconds_per_step(own)),
        ]
        work = f"Two species of two stages, {CELLS} x {CELLS}, per {step}"
        seconds, _ = in_turns(work, sides, repeats)
        yield Line(work, sides[1].name, seconds[0] / seconds[1], AIM, at_most=True)
