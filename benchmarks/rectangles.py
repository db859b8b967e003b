"""Continuous time on a square, beside py-pde and Devito at the same largest error.

Each side gets the loosest tolerance or longest step that meets the error on the unit square.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from race import Line, Side, in_turns, loosest, race, timed
from workload import CELLS_PER_UNIT, HARDER, PLAIN, Workload

LOOSEST_TOLERANCE = 0.1


def our_turn(workload: Workload, cells: int, tolerance: float) -> tuple[float, float]:
    run = workload.simulate(cells, tolerance)
    return run.attrs["stepping_seconds"], workload.largest_error(run.density[-1].values)


@cache
def tolerance_for(workload: Workload, allowed: float) -> float:
    def error_at(tolerance: float) -> float:
        return our_turn(workload, CELLS_PER_UNIT, tolerance)[1]

    return loosest(error_at, allowed, allowed / 10, LOOSEST_TOLERANCE)


def ours(workload: Workload, cells: int, allowed: float) -> Side:
    tolerance = tolerance_for(workload, allowed)
    seconds, run = timed(lambda: workload.simulate(cells, tolerance))
    turn = partial(our_turn, workload, cells, tolerance)
    return Side(f"spatialri, tolerance {tolerance:.2g}", turn, seconds - run.stepping_seconds)


def devito(workload: Workload, cells: int, allowed: float) -> Side:
    import native_devito

    steps = native_devito.fewest_steps(workload, allowed)
    compiled = native_devito.fastest(workload, cells)
    turn = partial(compiled.solve, steps)
    return Side(f"Devito, {steps} Euler steps", turn, compiled.start_up_seconds)


def pypde(cells: int, allowed: float) -> list[Side]:
    """As expressions, which is how people write it, and then with a hand-made compiled loop."""
    import native_pypde

    setting, sides = native_pypde.best_setting(allowed), []
    for form in native_pypde.FORMS:
        compiled = native_pypde.Compiled(form, setting, cells)
        turn = partial(compiled.run, compiled.best_threads())
        sides.append(Side(f"py-pde, {form}, {setting}", turn, compiled.start_up_seconds))
    return sides


def _title(cells: int, allowed: float) -> str:
    return f"{cells} x {cells}, error {allowed:.0e}".replace("e-0", "e-")


def beside_pypde(repeats: int) -> Iterator[Line]:
    for allowed, aim in ((1e-3, 50), (1e-5, 100)):
        usual, expert = pypde(512, allowed)
        peers = {usual: aim, expert: None}
        yield from race(_title(512, allowed), ours(PLAIN, 512, allowed), peers, repeats, allowed)


def beside_devito(repeats: int) -> Iterator[Line]:
    for cells in (512, 2048):
        peers = {devito(PLAIN, cells, 1e-3): 2}
        yield from race(_title(cells, 1e-3), ours(PLAIN, cells, 1e-3), peers, repeats, 1e-3)


def harder(repeats: int) -> Iterator[Line]:
    for workload in HARDER:
        title, peers = f"{_title(512, 1e-3)}, {workload.name}", {devito(workload, 512, 1e-3): 2}
        yield from race(title, ours(workload, 512, 1e-3), peers, repeats, 1e-3)


def stage(repeats: int) -> Iterator[Line]:
    """A lone stage of the kind that reads the most, on one thread, so that no cache helps."""
    import spatialri as sr
    from spatialri.engine import simulation
    from spatialri.engine.control import Control
    from spatialri.engine.steppers import schemes, stabilised
    from spatialri.engine.steppers.stabilised import Stabilised

    cells = 2048
    scenario = sr.Scenario.load(PLAIN.simulate(cells, 0.1, until=1e-3))
    system = simulation.lay_out_scenario(scenario)
    stepper = Stabilised(system, Control.for_run(system, 1.0, 1e-3, 0.0), threads=1)
    stepper.buffers[:] = 0.5
    plan = stepper.plan(schemes.Legendre(), 4, 0.0, 1e-6)
    shared = (stepper.grid, plan, stepper.scratch[0], stepper.numbers[0])
    # It reads four states and writes one. A copy of two and a half moves as many bytes.
    source, target = np.ones((2, int(2.5 * 2 * cells * cells)))

    def side(name: str, work) -> Side:
        return Side(name, lambda: (min(timed(work)[0] for _ in range(5)), np.nan))

    sides = [
        side("stage", lambda: stabilised.sweep(*shared, 2, 3, 0, cells, 0)),
        side("copy", lambda: np.copyto(target, source)),
    ]
    work = f"One stage at {cells} x {cells}"
    seconds = in_turns(work, sides, repeats)[0]
    yield Line(work, "copying as many bytes", seconds[0] / seconds[1], 1.5, at_most=True)
