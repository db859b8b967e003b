"""The dispersion relation of one uniform state: its fastest wave, and those that grow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

from spatialri.analysis.answer import Answer
from spatialri.analysis.fronts.results import with_error
from spatialri.analysis.patterns.scheme import AT_ONCE, BOUNDLESS
from spatialri.analysis.patterns.waves import Waves
from spatialri.model.numeric import Array
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_STATE_ERROR = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Relation(Answer):
    """How fast a disturbance of one uniform state grows, by wavelength."""

    state: Array
    """The species, then any resources or predators."""
    kind: str
    """"stable", "neutral", or by the wave that grows fastest: "uniform", "pattern", and for
    ever shorter ones "short-wave", or "ill-posed" if their rate has no limit."""
    rate: float | None
    """Of the fastest-growing wave. None if there is no limit to its growth or its decay."""
    error: float | None
    wavelength: float | None
    """Of that wave; only for "pattern"."""
    wavelength_error: float | None
    period: float | None
    uniform_rate: float
    bands: tuple[tuple[float, float], ...]
    """The shortest and longest wavelength of each range that grows, from 0 and up to infinity."""
    fitting: tuple[float, float] | None
    """The wavelength and rate of the fastest wave that fits the landscape's edges."""
    curve: xr.DataArray
    """The rate of growth over `wavenumber`, which is 2 pi / wavelength."""
    waves: Waves
    note: str = ""

    def rate_at(self, wavenumbers: Any) -> Array:
        """The rate of growth of waves with these wavenumbers."""
        return np.asarray(self.waves.leading(wavenumbers).real.reshape(np.shape(wavenumbers)))

    @property
    def grows(self) -> bool:
        return self.kind not in ("stable", "neutral")

    def summary(self) -> dict[str, Any]:
        plain = ("kind", "grows", "rate", "error", "wavelength", "wavelength_error", "period")

        def finite(values: Any) -> list[float | None]:
            return [value if np.isfinite(value) else None for value in values]

        return {
            "state": self.state.tolist(),
            **{name: getattr(self, name) for name in plain},
            "uniform_rate": finite([self.uniform_rate])[0],
            "bands": [finite(band) for band in self.bands],
            "fitting": self.fitting
            and dict(zip(("wavelength", "rate"), finite(self.fitting), strict=True)),
            "note": self.note,
        }

    @property
    def label(self) -> str:
        return f"({', '.join(f'{value:.5g}' for value in self.state)})"

    def __str__(self) -> str:
        parts = (self._meaning(), self._bands(), self._fit(), self.note)
        return f"{self.label}: {' '.join(filter(None, parts))}"

    def _meaning(self) -> str:
        if self.rate is None and self.kind == "stable":
            return "stable. Every small wave is gone after one generation."
        if self.rate is None and self.kind == "uniform":
            return "unstable. Growth per head has no limit as an absent species becomes rare."
        if self.rate is None:
            return (
                "ill-posed. Shorter waves grow faster without limit, because animals move up "
                "their own gradient. In a run, the cell size sets the pattern."
            )
        rate = f"{with_error(abs(self.rate), self.error or 0)} {self.curve.attrs['units']}"
        cycle = f", oscillating with a period of {self.period:.4g}" if self.period else ""
        if self.kind == "pattern":
            cause = " Without movement it would not grow." if self.uniform_rate <= 0 else ""
            length = with_error(self.wavelength or 0, self.wavelength_error or 0)
            return (
                f"a pattern forms. The wavelength {length} grows fastest, at {rate}{cycle}.{cause}"
            )
        return {
            "stable": f"stable. Every wave fades, the slowest at {rate}.",
            "neutral": "neutral. No wave grows, but not all fade.",
            "uniform": f"unstable. An even disturbance grows fastest, at {rate}{cycle}, so no "
            "wavelength is preferred.",
            "short-wave": f"unstable. Ever shorter waves grow fastest, approaching {rate}, since "
            "nothing smooths what does not move. In a run, the cell size sets the pattern.",
        }[self.kind]

    def _bands(self) -> str:
        def words(low: float, high: float) -> str:
            if high == np.inf:
                return f"above {low:.4g}" if low else "of any size"
            return f"from {low:.4g} to {high:.4g}" if low else f"below {high:.4g}"

        ranges = " and ".join(words(*band) for band in self.bands[:3])
        more = ", among others," if len(self.bands) > 3 else ""
        return f"Wavelengths {ranges}{more} grow." if ranges else ""

    def _fit(self) -> str:
        if self.fitting is None:
            return ""
        wavelength, rate = self.fitting
        if rate <= 0:
            return "None of those fits this landscape, so here the state holds."
        which = f"has wavelength {wavelength:.5g}" if wavelength < np.inf else "is even"
        return f"The fastest that fits this landscape {which} and grows at {rate:.5g}."


def relation_of(system: System, state: Array, space: Landscape, note: str = "") -> Relation:
    waves = Waves(system, state)
    k = waves.wavenumbers()
    best, rate = fastest(waves, k)
    tilt = 1 + _STATE_ERROR * np.cos(np.arange(len(state)))
    other_best, other_rate = fastest(Waves(system, state * tilt, rough=True), k)
    error = abs(other_rate - rate) + 1e-3 * waves.zero
    short = best == k[-1]
    if short:
        error += abs(waves.rate(best / 2) - rate) + waves.rounding(best)
    unlimited = waves.backward or (short and rate > 1.5 * abs(waves.rate(best / 2)) + waves.scale)
    if unlimited or rate > max(error, waves.zero):
        growing = "short-wave" if short else "pattern" if best else "uniform"
        kind = "ill-posed" if unlimited else growing
    else:
        kind = "stable" if rate < -max(error, waves.zero) else "neutral"
    wave, turn = kind == "pattern", waves.leading(best)[0].imag
    bands = _bands(waves, np.union1d(k, [best])) if kind not in ("stable", "neutral") else ()
    shown = np.linspace(0, _extent(waves, k, best if wave else 0.0, bands), 301)
    uniform = waves.rate(0.0)
    if uniform > (np.log(BOUNDLESS) if waves.generations else BOUNDLESS):
        unlimited, uniform = True, np.inf
    if waves.generations and uniform < AT_ONCE:
        unlimited, uniform = rate < AT_ONCE, -np.inf
    return Relation(
        state=state,
        kind=kind,
        rate=None if unlimited else 0.0 if kind == "neutral" else rate,
        error=None if unlimited else max(error, waves.zero * (kind == "neutral")),
        wavelength=2 * np.pi / best if wave else None,
        wavelength_error=2 * np.pi * (abs(other_best / best - 1) + 1e-6) / best if wave else None,
        period=2 * np.pi / turn if turn > 1e3 * waves.zero and not unlimited else None,
        uniform_rate=uniform if abs(uniform) > waves.zero else 0.0,
        bands=bands,
        fitting=_fitting(waves, space, best, bands) if wave else None,
        curve=xr.DataArray(
            waves.leading(shown).real,
            {"wavenumber": shown},
            name="rate",
            attrs={"units": "per generation" if waves.generations else "per unit of time"},
        ),
        waves=waves,
        note=note,
    )


def fastest(waves: Waves, k: Array) -> tuple[float, float]:
    """The wavenumber that grows fastest, and its rate. The last of `k` stands for ever shorter."""
    rates, rounding = waves.leading(k).real, waves.rounding(k)
    found = [(0.0, float(rates[0]))]
    inner = rates[1:-1]
    peaks = 1 + np.flatnonzero((inner >= rates[:-2]) & (inner >= rates[2:]))
    for peak in peaks[np.argsort(-rates[peaks])[:4]]:
        top = minimize_scalar(
            lambda wavenumber: -waves.rate(wavenumber),
            bounds=(k[peak - 1], k[peak + 1]),
            options={"xatol": 1e-9 * k[peak]},
        )
        if -top.fun > rates[0] + rounding[peak]:
            found.append((float(top.x), -float(top.fun)))
    best, rate = max(found, key=lambda pair: pair[1])
    # Where the curve levels off, a peak above its limit may be only rounding.
    if rates[-1] > rates[0] + rounding[-1] and rates[-1] >= rate - rounding[-1]:
        return float(k[-1]), float(rates[-1])
    return best, rate


def _bands(waves: Waves, k: Array) -> tuple[tuple[float, float], ...]:
    def excess(wavenumber: float) -> float:
        return waves.rate(wavenumber) - float(waves.rounding(wavenumber))

    rates = waves.leading(k).real
    growing = rates > waves.rounding(k)
    if abs(rates[0]) <= waves.zero:  # A neutral state has no longest wave that grows.
        clear = int((np.abs(rates) > waves.rounding(k)).argmax())
        growing[:clear] = growing[clear]
    changes = np.flatnonzero(np.diff(growing))
    edges = [2 * np.pi / brentq(excess, k[i], k[i + 1], xtol=1e-12 * k[i + 1]) for i in changes]
    edges = [np.inf] * int(growing[0]) + edges + [0.0] * int(growing[-1])
    return tuple(zip(edges[1::2], edges[::2], strict=True))


def _extent(waves: Waves, k: Array, best: float, bands: Any) -> float:
    """The highest wavenumber worth drawing."""
    edges = [2 * np.pi / edge for band in bands[:3] for edge in band if 0 < edge < np.inf]
    if edges or best:
        return float(max([2 * best, *((1.5 if bands[-1][0] else 4) * edge for edge in edges)]))
    moved = np.abs(waves.leading(k).real - waves.rate(0.0))
    enough = min(0.9 * moved.max(), 2.0 if waves.generations else waves.scale)
    return float(k[(moved >= enough).argmax()] or k[-1]) * (3 if waves.backward else 1)


def _fitting(waves: Waves, space: Landscape, best: float, bands: Any) -> tuple[float, float] | None:
    """Reflecting edges admit half waves, and periodic ones whole waves."""
    if not space.dimensions or space.has_barriers or space.geographic or not space.is_closed:
        return None
    steps = [np.pi * (1 + p) / size for size, p in zip(space.size, space.periodic, strict=False)]
    top = max(2 * best, *(2 * np.pi / band[0] for band in bands if band[0]), 0.0)
    counts = [int(top / step) + 2 for step in steps]
    if np.prod(counts, dtype=float) > 4e6:  # So many fit that it makes no difference.
        return None
    axes = np.meshgrid(*(step * np.arange(n) for step, n in zip(steps, counts, strict=True)))
    k = np.unique(np.sqrt(np.square(axes).sum(axis=0)))
    k = np.union1d(k[np.argsort(np.abs(k - best))[:200]], k[:: 1 + len(k) // 200])
    rates = waves.leading(k).real
    rate, wavenumber = float(rates.max()), float(k[rates.argmax()])
    return 2 * np.pi / wavenumber if wavenumber else np.inf, rate * (abs(rate) > waves.zero)
