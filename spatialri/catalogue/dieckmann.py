"""Ecologically equivalent sister species, and three mechanisms that keep them apart."""

from __future__ import annotations

from typing import Any

from spatialri.catalogue.entry import Entry, on_a_line
from spatialri.model import terms
from spatialri.model.term import Term

CITATION = (
    'Dieckmann, U. (2004) "Assortative mating and spatial coexistence", Box 15.1 of Adaptive '
    "Speciation, Cambridge University Press."
)


def _entry(name: str, summary: str, shows: str, *mechanisms: Term, **parameter_sets: Any) -> Entry:
    return Entry(
        name=f"dieckmann-{name}",
        summary=summary,
        citation=CITATION,
        terms=(terms.Birth(b=1), terms.LogisticCrowding(d=1, K=1), *mechanisms),
        scenario=on_a_line(1.0, 400, until=200),
        shows=shows,
        parameter_sets=parameter_sets,
        mobility=0.001,
    )


_ALLEE = terms.AlleeEffect()
_MORTALITY = terms.HeterospecificMortality(fighting=1)
_ESCAPE = terms.Escape(escape=0.01, threshold=0.9, steepness=50)
_HOLDS = "Two ranges meet, and their boundary holds."

ENTRIES = (
    _entry("neutral", "Identical species with logistic crowding", "Two ranges meet and blend."),
    _entry("allee", "Fecundity falls where conspecifics are few", _HOLDS, _ALLEE, panel_a={}),
    _entry("mortality", "Mortality rises with heterospecifics", _HOLDS, _MORTALITY, panel_b={}),
    _entry(
        "mobility",
        "Mobility rises with heterospecifics",
        "As printed, the ranges blend. With departure movement and threshold 0.8 they stay apart.",
        _ESCAPE,
        panel_c={},
        early_escape={"threshold": 0.8},
    ),
    _entry("combined", "All three mechanisms together", _HOLDS, _ALLEE, _MORTALITY, _ESCAPE),
)
