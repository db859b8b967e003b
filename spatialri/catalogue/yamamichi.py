"""The models of a review of how sexual interactions shape frequency dependence."""

from __future__ import annotations

from typing import Any

from spatialri.catalogue.entry import Entry, on_a_line, on_a_square
from spatialri.model import terms

_REVIEW = (
    'Yamamichi, M., Tsuji, K., Sakai, S. and Svensson, E. I. (2023) "Frequency-dependent '
    'community dynamics driven by sexual interactions", Population Ecology'
)


def _matrix(own: float, other: float) -> dict[str, float]:
    return {"own": own, "other": other}


def _figure_2(**changes: Any) -> dict[str, Any]:
    return {"a": _matrix(1, 0.5), "c": _matrix(0.9, 0.5), "d": 0.5, "l": 1, "K": 1} | changes


# The caption points to panel a, but the text's loss of coexistence needs Figure 2's uptake.
_FIGURE_5B: dict[str, Any] = {"a": _matrix(1, 0.5), "h": 0}

ENTRIES = (
    Entry(
        name="lotka-volterra",
        summary="Lotka-Volterra competition",
        citation=f"{_REVIEW}, eq. 1.",
        # The exact reduction of Figure 2's consumers, which its caption rounds.
        terms=(terms.LotkaVolterra(r=0.65, alpha=_matrix(1.025 / 0.65, 0.7 / 0.65)),),
        scenario=on_a_line(200.0, 800, until=150),
        shows="Each species invades the other's range, and leaves coexistence behind it.",
        parameter_sets={
            "fig2": {},
            "fig2_gray": {"alpha_11": 1.01, "alpha_12": 0.69},
            "fig3": {"r": 0.05, "alpha": _matrix(6.5, 10)},
        },
    ),
    Entry(
        name="consumer-resource",
        summary="Two consumers on two logistic resources",
        citation=f"{_REVIEW}, eq. 2.",
        terms=(terms.Resources(**_figure_2()),),
        scenario=on_a_line(200.0, 800, until=150),
        shows="Each consumer spreads on the resource that the other uses less.",
        parameter_sets={"fig2": {}, "fig3": {"c": _matrix(0.1, 0.9)}},
    ),
    Entry(
        name="apparent-competition",
        summary="Two prey that share two predators",
        citation=f"{_REVIEW}, Box 1, which gives no values: these are ours.",
        terms=(terms.ApparentCompetition(l=1, K=10, a=_matrix(1, 0.4), c=0.5, mu=1, epsilon=0.1),),
        scenario=on_a_line(200.0, 800, until=100),
        shows="Each prey invades the other's range, and feeds its predators as it goes.",
    ),
    Entry(
        name="kishi-nakazawa",
        summary="Frequency-dependent interference with Lotka-Volterra competition",
        citation=(
            "Kishi, S. and Nakazawa, T. (2013), Population Ecology 55, 305-313, "
            f"as eq. 8 of {_REVIEW}."
        ),
        terms=(
            terms.LotkaVolterra(r=[1.2, 1.5], alpha=[[1, 0.7], [0.6, 0.9]], d=[0.1, 0.15]),
            terms.FrequencyInterference(b=[0.01, 0.05]),
        ),
        scenario=on_a_line(200.0, 2000, until=250),
        shows="Neither species can invade when rare, yet coexistence spreads from a contact.",
        parameter_sets={"fig4a": {}, "fig4b": {"b": [0.01, 0.15]}},
    ),
    Entry(
        name="consumer-resource-interference",
        summary="Interfering consumers with saturating uptake and a refuge",
        citation=f"{_REVIEW}, eqs. 9 and 10.",
        terms=(
            terms.HollingResources(**_figure_2(a=_matrix(5, 0.5), h=0.5)),
            terms.RefugeInterference(b=[0.1, 0.01], p=0),
        ),
        scenario=on_a_line(200.0, 800, until=200),
        shows="Each range cycles in step, until irregular waves of both spread from the contact.",
        parameter_sets={
            "fig5a": {},
            "fig5b": _FIGURE_5B | {"p": 0.8},
            "fig5b_p1": _FIGURE_5B | {"p": 1},
            "fig5b_p06": _FIGURE_5B | {"p": 0.6},
        },
    ),
    Entry(
        name="adaptation-load",
        summary="Lotka-Volterra competition with sexual conflict within species",
        citation=f"{_REVIEW}, eq. 11.",
        terms=(
            terms.LotkaVolterra(r=[1.2, 1.5], alpha=[[1, 1.2], [1.4, 0.9]]),
            terms.AdaptationLoad(e=0.2),
        ),
        scenario=on_a_square(200.0, 200, until=200, kind="random", grain=20.0),
        shows="A light load leaves a priority effect: patches form, and species 1 swallows them.",
        parameter_sets={"fig6a": {}, "fig6b": {"e": [0.8, 0.7]}},
    ),
    Entry(
        name="local-mate-competition",
        summary="Consumers whose sex ratio depends on their own density",
        citation=f"{_REVIEW}, eq. 12.",
        terms=(
            terms.Resources(**_figure_2(c=_matrix(0.3, 1))),
            terms.LocalMateCompetition(k=0.01),
        ),
        scenario=on_a_line(200.0, 800, until=120),
        shows="A rare species has mostly daughters, so each invades the other's range.",
        parameter_sets={"fig7": {}},
    ),
)
