"""All that moves with the time slider."""

from __future__ import annotations

from dataclasses import dataclass

import xarray as xr

from spatialri.io.scenario import Scenario
from spatialri.report.film import Film
from spatialri.report.page import Missing, attempt
from spatialri.report.portrait import Portrait, portrait
from spatialri.report.side_by_side import Row, rows


@dataclass(frozen=True)
class Player:
    clock: list[str]
    sides: list[str]
    rows: list[Row] | Missing
    portrait: Portrait | Missing
    notes: list[str]


def player(spatial: xr.Dataset | None, mixed: xr.Dataset, scenario: Scenario | Missing) -> Player:
    film = Film(spatial, mixed)
    sides = ["In space"] * (spatial is not None) + ["Well mixed"]
    plane = attempt(portrait, film, scenario=scenario)
    return Player(film.clock, sides, attempt(rows, film), plane, film.notes)
