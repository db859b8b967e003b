"""Find and change a parameter among terms, by the names that users give it.

This works on terms that are not yet a model, because a default for two species may not fit the
number of species until it has been changed.
"""

from __future__ import annotations

import copy
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.model.parameters import Index, subscript
from spatialri.model.term import Term

# What to give instead, for the other kind of time.
_MOVEMENT = {
    "m": ("sigma", "the standard deviation of dispersal in one generation"),
    "sigma": ("m", "the mobility (a diffusion coefficient)"),
}


class Target(NamedTuple):
    """A parameter of a term, or some of its entries."""

    term: str
    name: str
    entries: tuple[Index, ...] | None = None


def uniquely_named(terms: Term | Iterable[Term]) -> tuple[Term, ...]:
    """Copies of the terms, with a second `birth` renamed `birth_2` and so on."""
    named: dict[str, Term] = {}
    for term in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        if not isinstance(term, Term):
            hint = f" Write {term.__name__}()." if isinstance(term, type) else ""
            raise InputError(f"A model is made of terms, and {quote(term)} is not one.{hint}")
        term, stem, number = copy.copy(term), term.name, 1
        while term.name in named:
            number += 1
            term.name = f"{stem}_{number}"
        named[term.name] = term
    return tuple(named.values())


def short_name(terms: Sequence[Term], term: str, name: str) -> str:
    shared = sum(name in other.parameters for other in terms) > 1
    return f"{term}.{name}" if shared else name


def find(terms: Sequence[Term], species: int, key: str) -> Target:
    """What `b`, `term.b`, `b_2`, `alpha_12`, `alpha_1_2` or `alpha.other` names."""
    whole, parts = defaultdict(list), defaultdict(list)
    for term in terms:
        for name in term.parameters:
            spellings = (name, f"{term.name}.{name}")
            for spelling in spellings:
                whole[spelling].append(Target(term.name, name))
            for suffix, entries in _parts(term, name, species):
                for spelling in spellings:
                    parts[spelling + suffix].append(Target(term.name, name, entries))
    targets = parts | whole
    try:
        matches = targets[choose("parameter", key, targets)]
    except InputError:
        names = [short_name(terms, term.name, name) for term in terms for name in term.parameters]
        qualified = [spelling for spelling in whole if "." in spelling]
        by_term = any(str(key).startswith(f"{term.name}.") for term in terms)
        for given, (meant, words) in _MOVEMENT.items():
            if re.fullmatch(rf"{given}(_\d+)?", str(key)) and meant in whole and given not in whole:
                raise InputError(
                    f"Unknown parameter {quote(key)}. In this model, movement is set by {meant}, "
                    f"{words}. Choose from: {', '.join(names)}."
                ) from None
        raise unknown("parameter", key, qualified if by_term else names) from None
    if len(matches) > 1:
        options = " or ".join(f"{match.term}.{key}" for match in matches)
        raise InputError(f"More than one term has a parameter {key!r}. Write {options}.")
    return matches[0]


def _parts(term: Term, name: str, species: int) -> Iterator[tuple[str, tuple[Index, ...]]]:
    shape = term.shape(name, species)
    entries = tuple(np.ndindex(shape))
    if len(shape) == 1 or (shape and term.parameters[name].by_row):
        for row in range(shape[0]):
            yield f"_{row + 1}", tuple(index for index in entries if index[0] == row)
    if len(shape) == 2:
        yield ".own", tuple((i, j) for i, j in entries if i == j)
        yield ".other", tuple((i, j) for i, j in entries if i != j)
        for i, j in entries:
            yield f"_{i + 1}_{j + 1}", ((i, j),)
            if max(shape) < 10:  # With more, `_12` could be a row.
                yield f"_{subscript((i, j))}", ((i, j),)


def _stage_owner(terms: Mapping[str, Term], key: str) -> str | None:
    """The term whose stage `term.stage` names, unless it has a parameter of that name."""
    owner, _, name = str(key).rpartition(".")
    if name != "stage" or not owner:
        return None
    owner = choose("term", owner, terms)
    return None if name in terms[owner].parameters else owner


def with_values(
    terms: Iterable[Term], species: int, values: Iterable[tuple[str, Any]] | Mapping[str, Any]
) -> tuple[Term, ...]:
    """The terms after each change in turn."""
    named = {term.name: term for term in uniquely_named(terms)}
    for key, value in values.items() if isinstance(values, Mapping) else values:
        if owner := _stage_owner(named, key):
            named[owner] = named[owner].with_values({"stage": value})
            continue
        target = find(list(named.values()), species, key)
        term, name = named[target.term], target.name
        if target.entries is not None:
            shape, parameter = term.shape(name, species), term.parameters[name]
            entries = parameter.entries(name, term.values[name], shape)
            entries |= dict.fromkeys(target.entries, parameter.entry(key, value))
            value = parameter.nested(entries, shape)
        named[term.name] = term.with_values({name: value})
    return tuple(named.values())
