"""Reproductive interference on top of Leslie-Gower competition."""

from __future__ import annotations

from spatialri.catalogue.entry import Entry, on_a_line
from spatialri.model import terms

ENTRIES = (
    Entry(
        name="schreiber",
        summary="Frequency-dependent interference with Beverton-Holt competition",
        citation=(
            'Schreiber, S. J., Yamamichi, M. and Strauss, S. Y. (2019) "When rarity has costs: '
            'coexistence under positive frequency-dependence and environmental stochasticity", '
            "Ecology 100, e02664; eqs. 2 and 3 of the 2017 preprint."
        ),
        terms=(
            terms.BevertonHolt(lam=100, alpha=1, beta=0.2),
            terms.FrequencyInterference(b=0.25),
            terms.Survival(survival=0),
        ),
        scenario=on_a_line(200.0, 800, until=200),
        shows="A zone of coexistence opens where two ranges meet. With b = 0.45 it does not.",
        parameter_sets={
            "fig1a": {},
            "fig1b": {},
            "fig1c": {"b": [0.75, 0.25]},
            "fig1d": {"b": [0.75, 0.25]},
            # These panels vary b and lam_1 over the background given here.
            "fig2a": {"beta": 0},
            "fig2c": {"beta": 0.1},
            "fig2d": {"beta": 0.1},
        },
        times=("generations", "continuous"),
    ),
)
