"""A model: terms, the species that they act on, and the kind of time and movement."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.model import display
from spatialri.model.equations import Coefficient, Equations, assemble
from spatialri.model.parameters import Index, is_list, subscript
from spatialri.model.term import TIME_KINDS, Term
from spatialri.model.terms.formulas import Formulas

if TYPE_CHECKING:
    from spatialri.space.landscape import Landscape

MOVEMENTS = ("fickian", "departure")
MAX_SPECIES = 32


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Terms acting on species. A model never changes; its methods return new ones.

    `species` is a number or a list of names. `time` is "continuous" or "generations".
    `movement` is "fickian", div(m grad n), or "departure", laplace(m n). In generations
    offspring move by `kernel` instead: one of `spatialri.kernels` or its name, or one per species.
    """

    terms: Sequence[Term]
    species: Any = 2
    time: str = "continuous"
    movement: str = "fickian"
    kernel: Any = "gaussian"
    name: str = ""
    citation: str = ""
    equations: Equations = field(init=False)

    def __post_init__(self) -> None:
        checked = {
            "terms": _uniquely_named(self.terms),
            "species": species_names(self.species),
            "time": choose("kind of time", self.time, TIME_KINDS),
            "movement": choose("movement", self.movement, MOVEMENTS),
        }
        vars(self).update(checked)
        vars(self)["equations"] = assemble(self.terms, self.species, self.time)

    @classmethod
    def from_formulas(
        cls,
        species: Sequence[str],
        *,
        birth: Any = None,
        death: Any = None,
        mobility: Any = None,
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Model:
        """A model typed in whole: a per-capita birth, death and mobility for each species."""
        slots = {"birth": birth, "death": death, "mobility": mobility}
        time = choose("kind of time", options.get("time", "continuous"), TIME_KINDS)
        terms = Formulas.with_movement(
            species_names(species), slots, dict(parameters or {}), time == "generations"
        )
        return cls(terms, species, **options)

    def __add__(self, other: Term | Iterable[Term]) -> Model:
        added = other if isinstance(other, list | tuple) else [other]
        return replace(self, terms=(*self.terms, *added))

    def replace(self, **changes: Any) -> Model:
        """The same model with other `species`, `movement` or any other argument of Model."""
        return replace(self, **changes)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter's value, by its shortest unambiguous name."""
        return {
            self.short_name(term.name, name): self.value(term, name)
            for term in self.terms
            for name in term.parameters
        }

    def value(self, term: Term, name: str) -> Any:
        entries = {c.index: c.value for c in self._coefficients(term, name)}
        return term.parameters[name].nested(entries, term.shape(name, len(self.species)))

    def short_name(self, term: str, name: str) -> str:
        shared = sum(name in other.parameters for other in self.terms) > 1
        return f"{term}.{name}" if shared else name

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """The model with other values, by `name`, `term.name`, or one entry such as `b_2`."""
        terms = {term.name: term for term in self.terms}
        for key, value in (dict(values or {}) | named).items():
            owner, name, part = self.find_parameter(key)
            term = terms[owner]
            if part:
                shape, parameter = term.shape(name, len(self.species)), term.parameters[name]
                entries = parameter.entries(name, term.values[name], shape)
                chosen = [index for index in entries if index[: len(part)] == part]
                entries |= dict.fromkeys(chosen, parameter.entry(key, value))
                value = parameter.nested(entries, shape)
            terms[owner] = term.with_values({name: value})
        return replace(self, terms=tuple(terms.values()))

    def find_parameter(self, key: str) -> tuple[str, str, Index]:
        """The term and the parameter that `key` names, and its row or entry if it names one."""
        whole: dict[str, set[tuple[str, str, Index]]] = {}
        parts: dict[str, set[tuple[str, str, Index]]] = {}
        for entry in self.equations.coefficients:
            indices = {entry.index, entry.index[:1]} if entry.parameter.by_row else {entry.index}
            for spelling in (entry.name, f"{entry.term}.{entry.name}"):
                whole.setdefault(spelling, set()).add((entry.term, entry.name, ()))
                for index in indices - {()}:
                    found = parts.setdefault(f"{spelling}_{subscript(index)}", set())
                    found.add((entry.term, entry.name, index))
        spellings = parts | whole
        try:
            matches = sorted(spellings[choose("parameter", key, spellings)])
        except InputError:
            qualified = [spelling for spelling in whole if "." in spelling]
            raise unknown("parameter", key, qualified if "." in key else self.parameters) from None
        if len(matches) > 1:
            options = " or ".join(f"{term}.{key}" for term, _, _ in matches)
            raise InputError(f"More than one term has a parameter {key!r}. Write {options}.")
        return matches[0]

    def _coefficients(self, term: Term, name: str) -> list[Coefficient]:
        return [c for c in self.equations.coefficients if (c.term, c.name) == (term.name, name)]

    def to_pde(self, landscape: Landscape | None = None, *, boundary: Any = None) -> Any:
        """The model as a py-pde equation for a FieldCollection of its species and fields.

        Without a landscape, the grid comes from the state, with `boundary` (reflecting by
        default) on the axes that are not periodic.
        """
        from spatialri.solvers.pypde import ModelPDE

        return ModelPDE(self, landscape, boundary=boundary)

    def latex(self) -> str:
        return display.latex(self)

    def __str__(self) -> str:
        return display.text(self)

    def __repr__(self) -> str:
        terms = " + ".join(term.name for term in self.terms)
        return f"<Model {self.name or 'of'} {list(self.species)}, {self.time}: {terms}>"

    def _repr_markdown_(self) -> str:
        return display.markdown(self)


def species_names(species: Any) -> tuple[str, ...]:
    if is_list(species) and all(isinstance(name, str) and name.strip() for name in species):
        count = len(species)
    elif isinstance(species, int) and not isinstance(species, bool):
        count = species
    else:
        raise InputError(f"species must be a number or a list of names, not {quote(species)}.")
    if not 1 <= count <= MAX_SPECIES:
        raise InputError(f"A model has from 1 to {MAX_SPECIES} species, not {count}.")
    if isinstance(species, int):
        return tuple(f"species {index + 1}" for index in range(count))
    if len(set(species)) < count:
        raise InputError(f"Two species have the same name in {quote(list(species))}.")
    return tuple(species)


def _uniquely_named(terms: Iterable[Term]) -> tuple[Term, ...]:
    named: dict[str, Term] = {}
    for term in [terms] if isinstance(terms, Term) else terms:
        if not isinstance(term, Term):
            hint = f" Write {term.__name__}()." if isinstance(term, type) else ""
            raise InputError(f"A model is made of terms, and {quote(term)} is not one.{hint}")
        term, stem, number = copy.copy(term), term.name, 1
        while term.name in named:
            number += 1
            term.name = f"{stem}_{number}"
        named[term.name] = term
    return tuple(named.values())
