"""Larvae that compete, and adults that interfere and move."""

import spatialri as sr

LARVAE = {
    "larva": {
        "death": ["0.1 + u.larva + 0.7*v.larva", "0.1 + v.larva + 0.7*u.larva"],
        "becomes": {"adult": 0.5},
    },
    "adult": {
        "offspring": {
            "larva": ["4*u.adult / (u.adult + 0.2*v.adult)", "4*v.adult / (v.adult + 0.4*u.adult)"]
        },
        "death": 0.2,
        "mobility": 1,
    },
}


def larvae():
    return sr.Model.from_formulas(["u", "v"], stages=LARVAE)
