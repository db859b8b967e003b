"""What a well-mixed trajectory ends on, as an answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.phase import words
from spatialri.analysis.phase.equilibria import Equilibrium
from spatialri.model.numeric import Array

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fate(Answer):
    """What one well-mixed start ends on."""

    kind: str
    """equilibrium, cycle, quasi-periodic, chaos, unbounded or unsettled."""
    variables: tuple[str, ...]
    species: tuple[str, ...]
    generations: bool
    times: Array
    states: Array
    """The whole trajectory, (variable, moment)."""
    attractor: Array
    """States on what it ends on, evenly in time; those of its last stretch if it is unsettled."""
    equilibrium: Equilibrium | None = None
    period: float | None = None
    lyapunov: float | None = None
    """The largest Lyapunov exponent; for a cycle, the largest across it."""
    lyapunov_error: float | None = None
    note: str = ""

    @property
    def settled(self) -> bool:
        """Whether it has come to rest on an equilibrium that is not unstable."""
        return self.equilibrium is not None and self.equilibrium.stability in ("stable", "neutral")

    @property
    def present(self) -> Any:
        """For each species, whether it is there at the end."""
        return self.attractor[: len(self.species)].any(axis=1)

    @property
    def trajectory(self) -> xr.DataArray:
        import xarray as xr

        coords = {"time": self.times, "variable": list(self.variables)}
        return xr.DataArray(self.states.T, coords, ("time", "variable"), name="density")

    @property
    def lost_at(self) -> list[float | None]:
        """About when each lost species fell for good below a millionth of its peak."""
        moments = []
        for densities, present in zip(self.states, self.present, strict=False):
            above = np.flatnonzero(densities > 1e-6 * densities.max())
            lost = not present and len(above) and above[-1] + 1 < len(self.times)
            moments.append(float(self.times[above[-1] + 1]) if lost else None)
        return moments

    def summary(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "settled": self.settled,
            "species": list(self.species),
            "variables": list(self.variables),
            "start": self.states[:, 0].tolist(),
            "present": self.present.tolist(),
            "lost_at": self.lost_at,
            "mean": self.attractor.mean(axis=1).tolist(),
            "lowest": self.attractor.min(axis=1).tolist(),
            "highest": self.attractor.max(axis=1).tolist(),
            "equilibrium": self.equilibrium and self.equilibrium.summary(),
            "period": self.period,
            "lyapunov": self.lyapunov,
            "lyapunov_error": self.lyapunov_error,
            "followed_until": float(self.times[-1]),
            "note": self.note,
        }

    def __str__(self) -> str:
        sentences = [f"From {words.point(self.states[:, 0])}, well mixed, {self._ending()}."]
        for name, time in zip(self.species, self.lost_at, strict=True):
            if time is not None:
                sentences.append(f"It loses {name} at about t = {time:.3g}.")
        lines = [words.paragraph(" ".join([*sentences, self.note]))]
        if self.kind not in ("equilibrium", "unbounded"):
            rows = [["", "lowest", "mean", "highest"]]
            for name, values in zip(self.variables, self.attractor, strict=True):
                measures = (values.min(), values.mean(), values.max())
                shown = ("<1e-300" if 0 < m < 1e-300 else words.number(m, 4) for m in measures)
                rows.append([name, *shown])
            lines += words.table(rows)
        return "\n".join(lines)

    def _ending(self) -> str:
        who, until = words.who(self.species, self.present), f"t = {self.times[-1]:.6g}"
        if self.equilibrium is not None:
            stability, state = self.equilibrium.stability, words.point(self.equilibrium.state)
            return f"the model ends on the {stability} equilibrium {state}, with {who}"
        if self.period is not None:
            unit = " generations" * self.generations
            return f"the model ends on a cycle of period {self.period:.6g}{unit}, with {who}"
        if self.kind == "unbounded":
            return "density grows without bound"
        if self.kind == "unsettled":
            return f"the model has not settled by {until}"
        exponent = f"Lyapunov exponent {self.lyapunov:.3g} ± {self.lyapunov_error:.1g}"
        motion = "is chaotic" if self.kind == "chaos" else "oscillates without repeating"
        return f"the model {motion} up to {until} ({exponent}), with {who}"
