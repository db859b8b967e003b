"""Interference that conspecific sperm precedence only partly relieves."""

from __future__ import annotations

from spatialri.catalogue.entry import Entry, on_a_line
from spatialri.model import terms

ENTRIES = (
    Entry(
        name="iritani-noriyuki",
        summary="Two matings per female, with conspecific sperm precedence",
        citation=(
            'Iritani, R. and Noriyuki, S. (2021) "Reproductive interference hampers species '
            'coexistence despite conspecific sperm precedence", Ecology and Evolution 11, '
            "1957-1969; eqs. 2 to 4 of the preprint."
        ),
        terms=(
            terms.RelativeBevertonHolt(r=25, v=1, b=0.3),
            terms.SpermPrecedence(c=0.5, p=[[0.4, 0.8], [0.4, 0.8]], q=[0.4, 0.8], activity=1),
            terms.Survival(survival=0),
        ),
        scenario=on_a_line(200.0, 800, until=100),
        shows="Each invades the other's range, with X the rarer. With c = 1, Y drives X back.",
        parameter_sets={"fig2a": {}, "fig2b": {"c": 1}},
        times=("generations", "continuous"),
        species=("X", "Y"),
    ),
)
