"""Compute the constants that the tests and docs/validation.md label "SciPy".

    python -m tools.reference_values [--chaos]

The papers' equations are those of tests/catalogue/papers.py, and nothing here uses spatialri.
Equilibria come from `fsolve`, runs on a line from the method of lines with LSODA, and dispersal
from a Gaussian filter. Each value is printed beside the recorded one, under the tests that use it.
`--chaos` adds the statistics of two chaotic models, which take about a minute.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import fsolve

from tests.catalogue import papers

Rates = Callable[[np.ndarray], np.ndarray]
_ROUNDING = 0.6
"""In units of the last recorded digit: a half, and a little for the error of the solvers."""


class Value(NamedTuple):
    """`recorded` is the constant as the tests spell it, so its digits say how precise it is."""

    what: str
    computed: Any
    recorded: str
    sampling_error: float = 0.0

    @property
    def decimals(self) -> list[int]:
        return [len(word.partition(".")[2]) for word in self.recorded.split()]

    @property
    def agrees(self) -> bool:
        gaps = np.abs(self.computed - np.array(self.recorded.split(), float))
        return bool(
            (gaps <= _ROUNDING / 10.0 ** np.array(self.decimals) + 3 * self.sampling_error).all()
        )

    def __str__(self) -> str:
        pairs = zip(np.ravel(self.computed), self.decimals, strict=True)
        computed = " ".join(f"{value:.{places + bool(places)}f}" for value, places in pairs)
        return f"{self.what}: {computed} (recorded {self.recorded}){' DIFFERS' * (not self.agrees)}"


Values = Iterator[Value | str]
"""A string names the test files that use the values after it."""


def pair(value: float) -> list[float]:
    return [value, value]


def matrix(own: float, other: float) -> list[list[float]]:
    return [[own, other], [other, own]]


def equilibrium(what: str, change: Rates, guess: list[float], recorded: str) -> Value:
    return Value(what, fsolve(change, guess, xtol=1e-12)[: len(recorded.split())], recorded)


def contact(length: float, cells: int, width: float, alone: Any) -> tuple[np.ndarray, np.ndarray]:
    """Cell centres, and each species in its half of a line at its density `alone`."""
    x = (np.arange(cells) + 0.5) * length / cells
    first = (1 - np.tanh((x - length / 2) / width)) / 2
    return x, np.array([alone[0] * first, alone[1] * (1 - first)])


def on_a_line(
    change: Rates, mobility: Rates, x: np.ndarray, start: np.ndarray, times: Any, departure=False
) -> np.ndarray:
    """Densities (time, species, cell) with reflecting ends, by finite volumes."""
    dx = x[1] - x[0]

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        n = flat.reshape(-1, 2).T  # Cell by cell, so that the Jacobian is banded.
        m = mobility(n) * np.ones_like(n)
        flux = np.diff(m * n) if departure else (m[:, 1:] + m[:, :-1]) / 2 * np.diff(n)
        return (change(n.clip(0)) + np.diff(flux, prepend=0, append=0) / dx**2).T.ravel()

    options = {"rtol": 1e-9, "atol": 1e-12, "lband": 3, "uband": 3}
    path = solve_ivp(rate, (0, times[-1]), start.T.ravel(), "LSODA", times, **options)
    return path.y.T.reshape(len(times), -1, 2).swapaxes(1, 2)


def front_speed(change: Rates, alone: list[float]) -> float:
    """At a mobility of 1, from the gain of species 1, with Richardson extrapolation in the grid."""
    speeds = []
    for cells in (1600, 3200):
        x, start = contact(400, cells, 2, alone)
        early, late = on_a_line(change, lambda n: 1.0, x, start, [220, 280])[:, 0]
        speeds.append((late - early).mean() * 400 / alone[0] / 60)
    return (4 * speeds[1] - speeds[0]) / 3


def dieckmann() -> Values:
    x, start = contact(1, 3200, 0.01, pair(1))  # Fine enough for the grid not to show.

    def run(times, allee=False, fighting=0, escape=0.0, threshold=0.9, departure=False):
        ones, escaping = pair(1), [pair(value) for value in (0.001, escape, threshold, 50)]
        change = partial(papers.dieckmann, b=ones, d=ones, K=ones, allee=allee)
        return on_a_line(
            partial(change, fighting=pair(fighting)),
            lambda n: papers.dieckmann_mobility(n, *escaping),
            *(x, start, times, departure),
        )

    def segregation(n: np.ndarray) -> np.ndarray:
        return np.abs(n[:, 0] - n[:, 1]).sum(axis=1) / n.sum(axis=(1, 2))

    yield "test_dieckmann.py, test_speeds.py (the widths) and pypde/test_engine.py (the profile)"
    combined = {"allee": True, "fighting": 1, "escape": 0.01}
    for name, mechanisms, recorded in (
        ("allee", {"allee": True}, ("0.93035", "0.46536", "0.8118 0.3329 0.1298", "0.13068")),
        ("mortality", {"fighting": 1}, ("0.92181", "0.47812", "0.8660 0.3835 0.1509", "0.13558")),
        ("combined", combined, ("0.95521", "0.45793", "0.8197 0.2758 0.0758", "0.09965")),
    ):
        end = run([200], **mechanisms)
        first, second = end[0]
        measures = {
            "segregation": segregation(end),
            "mean of species 1": first.mean(),
            "species 1 at x = 0.4, 0.5, 0.55": np.interp([0.4, 0.5, 0.55], x, first),
            "width": 1 / np.abs(np.gradient(first / (first + second), x)).max(),
        }
        for (what, computed), constant in zip(measures.items(), recorded, strict=True):
            yield Value(f"{name}, t = 200, {what}", computed, constant)

    yield "test_dieckmann.py"
    for name, options, recorded in (
        ("neutral", {}, "0.6089 0.3020 0.0419 0.0000"),
        ("mobility", {"escape": 0.01}, "0.5406 0.2611 0.0363 0.0000"),
        ("departure", {"escape": 0.01, "departure": True}, "0.6951 0.5451 0.4124 0.005"),
    ):
        course = segregation(run([30, 100, 300, 1000], **options))
        yield Value(f"{name}, segregation at t = 30, 100, 300, 1,000", course, recorded)
    early = run([100, 1000, 10_000], escape=0.01, threshold=0.8, departure=True)
    yield Value(
        "threshold 0.8, at t = 100, 1,000, 10,000", segregation(early), "0.7903 " * 2 + "0.7903"
    )
    yield Value("threshold 0.8, the plateaus", early[-1, :, 0], "0.9583 0.0417")


def schreiber() -> Values:
    def step(n: np.ndarray, b: list[float]) -> np.ndarray:
        return papers.schreiber(n, pair(100), pair(1), pair(0.2), b)

    def generations(b: list[float], count: int, dx: float = 0.1) -> np.ndarray:
        """Densities (generation, species, cell), with a Gaussian kernel of sigma 1."""
        history = [contact(200, round(200 / dx), 2, pair(99))[1]]
        for _ in range(count):
            history.append(gaussian_filter1d(step(history[-1], b), 1 / dx, truncate=8))
        return np.array(history)

    yield "test_schreiber.py, catalogue/test_figures.py and test_equilibria.py"
    for what, b, guess, recorded in (
        ("Fig. 1B, a saddle", pair(0.25), [10, 90], "10.099039 94.374645"),
        ("Fig. 1D, the saddle", [0.75, 0.25], [90, 10], "90.513108 8.724685"),
    ):
        yield equilibrium(what, lambda n, b=b: step(n, b) - n, guess, recorded)

    yield "test_speeds.py, test_kinds.py and test_generations.py"
    ranges = generations([0.75, 0.25], 120)[:, 0].mean(axis=1) * 200 / 99
    yield Value("Fig. 1C, speed of the front", (ranges[120] - ranges[60]) / 60, "-0.45000")
    overlaps = (generations(pair(b), 600).min(axis=1).mean(axis=1) * 200 / 66 for b in (0.38, 0.4))
    widens = np.array([overlap[600] - overlap[300] > 1 for overlap in overlaps], float)
    yield Value("whether the overlap keeps widening at b = 0.38, 0.40", widens, "1 0")


def iritani_noriyuki() -> Values:
    values = {"r": 25, "v": 1, "b": 0.3, "p": [[0.4, 0.8], [0.4, 0.8]], "q": [0.4, 0.8]}
    weak, strong = (partial(papers.iritani_noriyuki_ode, c=c, **values) for c in (0.5, 1))
    yield "test_iritani_noriyuki.py, catalogue/test_figures.py and test_equilibria.py"
    yield equilibrium("Fig. 2a, stable point", weak, [9, 20], "8.886411 20.340799")
    yield equilibrium("Fig. 2b, saddle", strong, [18, 4], "17.642349 3.925536")
    yield "test_speeds.py"
    yield Value("c = 1, speed of the front", front_speed(strong, pair(24)), "-0.5234")


RESOURCES = {"a": matrix(1, 0.5), "c": matrix(0.9, 0.5), "d": pair(0.5), "l": pair(1), "K": pair(1)}
"""Yamamichi et al., Fig. 2."""
FIGURE_5A = partial(
    papers.saturating_interference,
    **RESOURCES | {"a": matrix(5, 0.5), "h": matrix(0.5, 0.5), "b": [0.1, 0.01]},
)


def yamamichi() -> Values:
    figure_4 = {"r": [1.2, 1.5], "d": [0.1, 0.15], "alpha": [[1, 0.7], [0.6, 0.9]]}
    fig4a, fig4b = (partial(papers.kishi_nakazawa, b=[0.01, b], **figure_4) for b in (0.05, 0.15))
    load = partial(papers.adaptation_load, r=[1.2, 1.5], alpha=[[1, 1.2], [1.4, 0.9]])
    fig7 = partial(papers.local_mate_competition, k=pair(0.01), **RESOURCES | {"c": matrix(0.3, 1)})
    predators = {"a": matrix(1, 0.4), "c": matrix(0.5, 0.5), "mu": pair(1), "epsilon": 0.1}
    box_1 = partial(papers.apparent_competition, l=pair(1), K=pair(10), **predators)

    yield "test_yamamichi.py, catalogue/test_figures.py, test_equilibria.py and test_food_webs.py"
    for case in (
        ("Fig. 4a, stable point", fig4a, [0.5, 0.6], "0.484717 0.576472"),
        ("Fig. 4a, a saddle", fig4a, [0.03, 0.9], "0.032070 0.921134"),
        ("Fig. 4a, the other saddle", fig4a, [0.8, 0.1], "0.814469 0.120084"),
        ("Fig. 4b, saddle", fig4b, [0.03, 0.9], "0.031414 0.917826"),
        ("Fig. 6a, saddle", partial(load, e=pair(0.2)), [0.3, 0.5], "0.328127 0.541950"),
        ("Fig. 6b, stable point", partial(load, e=[0.8, 0.7]), [0.4, 0.4], "0.422887 0.361706"),
        ("Fig. 7, stable point", fig7, [0.02, 0.02, 1, 1], "0.023761 0.023761"),
        ("Box 1, stable point", box_1, [1, 1, 0.6, 0.6], "0.925926 0.925926 0.648148 0.648148"),
    ):
        yield equilibrium(*case)

    yield "test_invasion.py, test_equilibria.py and test_yamamichi.py"
    resident, rare = fsolve(lambda rest: fig7([0, *rest])[1:], [0.03, 1, 1], xtol=1e-12), 1e-12
    yield Value("Fig. 7, the resident alone", resident[0], "0.026593")
    yield Value("Fig. 7, growth rate when rare", fig7([rare, *resident])[0] / rare, "0.28271")

    yield "test_speeds.py"
    yield Value("Fig. 4b, speed of the front", front_speed(fig4b, [0.9, 0.85 / 0.9]), "0.5036")

    yield "catalogue/test_figures.py"
    start, options = [0.316, 0.541, 0.573, 0.316], {"rtol": 1e-9, "atol": 1e-12}
    path = solve_ivp(
        lambda _, n: FIGURE_5A(n),
        (0, 1500),
        start,
        "DOP853",
        events=lambda _, n: n[0] - 0.3,
        **options,
    )
    # The cycle crosses that level several times: its period ends where the state comes back.
    times, states = path.t_events[0], path.y_events[0]
    back = np.flatnonzero(np.abs(states[:-1] - states[-1]).max(axis=1) < 1e-3)[-1]
    yield Value("Fig. 5a, period of the stable cycle", times[-1] - times[back], "61.41")


def chaos() -> Values:
    """Statistics that rounding changes, so that they agree only within their sampling error."""
    yield "catalogue/test_figures.py and test_yamamichi.py"
    count = 200
    consumers = np.array([[0.1], [0.4]]) + np.random.default_rng(0).uniform(-1e-6, 1e-6, (2, count))

    def growth(_: float, logs: np.ndarray) -> np.ndarray:
        """In log densities, since every cycle takes some of them very low."""
        n = np.exp(logs.clip(-200, 5)).reshape(4, count)
        return (FIGURE_5A(n) / n).ravel()

    start, times = np.log([*consumers, *np.ones((2, count))]).ravel(), np.arange(0, 20_001, 20)
    path = solve_ivp(growth, (0, times[-1]), start, "DOP853", times, rtol=1e-7, atol=1e-7)
    first, second = path.y.reshape(4, count, -1)[:2] < np.log(1e-20)
    lost_at = times[first.argmax(axis=1)][first[:, -1]]

    def starts(what: str, found: int, recorded: int) -> Value:
        """Both counts are binomial samples."""
        error = np.sqrt(2 * recorded * (1 - recorded / count))
        return Value(f"Fig. 5a, starts of {count} that lose {what}", found, str(recorded), error)

    yield starts("consumer 1 by t = 20,000", len(lost_at), 70)
    yield starts("consumer 1 by t = 1,500", (lost_at <= 1500).sum(), count // 6)
    yield starts("consumer 2", second[:, -1].sum(), 0)
    # The median of k exponential times has the standard error median / (sqrt(k) ln 2).
    error = 1600 * np.sqrt(2 / 70) / np.log(2)
    yield Value("Fig. 5a, median time of those losses", np.median(lost_at), "1600", error)

    def food_chain(_: float, both: np.ndarray) -> np.ndarray:
        """Hastings and Powell's, for two trajectories."""
        u, v, w = both.reshape(3, 2)
        grazed, hunted = 5 * u * v / (1 + 3 * u), 0.1 * v * w / (1 + 2 * v)
        return np.concatenate([u * (1 - u) - grazed, grazed - 0.4 * v - hunted, hunted - 0.01 * w])

    yield "test_fate.py"
    state, gap, apart, rates = np.array([0.8, 0.2, 8.0]), np.ones(3) / np.sqrt(3), 1e-7, []
    for _ in range(200):  # Benettin's method: the neighbour is pulled back at intervals.
        both = np.column_stack([state, state + apart * gap]).ravel()
        path = solve_ivp(food_chain, (0, 200), both, "DOP853", rtol=1e-8, atol=1e-11)
        state, neighbour = path.y[:, -1].reshape(3, 2).T
        distance = np.linalg.norm(neighbour - state)
        gap = (neighbour - state) / distance
        rates.append(np.log(distance / apart) / 200)
    error = np.std(np.reshape(rates, (10, -1)).mean(axis=1), ddof=1) * np.sqrt(2 / 10)
    yield Value("Lyapunov exponent of the food chain", np.mean(rates), "0.0073", error)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chaos", action="store_true", help="add the slow, chaotic cases")
    sources = [dieckmann, schreiber, iritani_noriyuki, yamamichi]
    differing = 0
    for source in sources + [chaos] * parser.parse_args().chaos:
        print(source.__name__)
        for item in source():
            print(f"  In {item}" if isinstance(item, str) else f"    {item}", flush=True)
            differing += not isinstance(item, str) and not item.agrees
    return int(differing > 0)


if __name__ == "__main__":
    raise SystemExit(main())
