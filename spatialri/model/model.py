"""A model: terms, the species that they act on, and the kind of time and movement."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spatialri.errors import InputError, choose, quote
from spatialri.hooks import hook
from spatialri.model import display, features, lookup
from spatialri.model.assembly import assemble
from spatialri.model.census import Census
from spatialri.model.equations import Coefficient, Equations
from spatialri.model.features import Feature
from spatialri.model.parameters import Index, is_list, species_index
from spatialri.model.term import TIME_KINDS, Term
from spatialri.model.terms.formulas import Formulas, names_used
from spatialri.model.terms.genetics import Trait, as_traits
from spatialri.model.traits import spellings
from spatialri.model.transport import MOVEMENTS, KernelDispersal

MAX_SPECIES = 32


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Terms acting on species. A model never changes; its methods return new ones.

    Print it to see its equations, and add terms to it with `+`.

    Args:
        terms: Those of `spatialri.terms`, or your own.
        species: Their number, or a list of their names.
        time: "continuous" or "generations".
        movement: In continuous time "fickian", div(m grad n), or "departure", laplace(m n).
        kernel: In generations, how offspring disperse: one of `spatialri.kernels`, its name or a
            formula in r, or a list with one per species.
        name, citation: Shown with its equations, and kept in results.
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
            "terms": _with_traits_last(lookup.uniquely_named(self.terms)),
            "species": species_names(self.species),
            "time": choose("kind of time", self.time, TIME_KINDS),
            "movement": choose("movement", self.movement, MOVEMENTS),
        }
        vars(self).update(checked)
        check_movement(self.time, self.movement != "fickian", self.kernel != "gaussian")
        transport = KernelDispersal if self.time == "generations" else MOVEMENTS[self.movement]
        vars(self)["equations"] = assemble(self.terms, self.species, self.time, transport)

    @property
    def census(self) -> Census:
        return self.equations.census

    @property
    def stages(self) -> tuple[str, ...]:
        """The names of the stages that every species has. Empty without a life cycle."""
        return self.census.stages

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits that evolve."""
        return self.census.traits

    @property
    def features(self) -> frozenset[Feature]:
        """The mechanisms that it uses on any landscape. A `System` adds the rest."""
        equations = self.equations
        densities = [each.symbol for each in equations.compartments]
        transports = [each.transport for each in equations.compartments]
        coefficients = [t.coefficient for t in transports if t.coefficient is not None]
        uses = {
            features.CONTINUOUS_TIME: self.time == "continuous",
            features.GENERATIONS: self.time == "generations",
            features.ONE_SPECIES: len(self.species) == 1,
            features.MANY_SPECIES: len(self.species) > 2,
            features.FIELDS: equations.fields,
            features.STAGES: self.stages,
            features.HYBRIDS: self.census.hybrids,
            features.TRAITS: self.traits,
            features.DENSITY_DEPENDENT_MOVEMENT: any(c.has(*densities) for c in coefficients),
        }
        stated = [*(t.features for t in transports), *(term._features for term in self.terms)]
        return features.used(uses).union(*stated)

    @classmethod
    def from_formulas(
        cls,
        species: Sequence[str],
        *,
        birth: Any = None,
        death: Any = None,
        mobility: Any = None,
        parameters: Mapping[str, Any] | None = None,
        stages: Mapping[str, Mapping[str, Any]] | None = None,
        traits: Mapping[str, Mapping[str, Any]] | None = None,
        terms: Iterable[Term] = (),
        **options: Any,
    ) -> Model:
        """A model typed in whole, as formulas in the species, the parameters, x, y, t and layers.

        Args:
            species: Their names, which stand for their densities in the formulas.
            birth, death: Per head and unit of time; in generations, the number of offspring and
                the chance of dying. One formula for all species, or a list.
            mobility: The diffusion coefficient, in length squared per unit of time. In
                generations give the parameter `sigma` instead.
            parameters: Their values by name, each one for all species or a list.
            stages: By name, each stage's `death`, `mobility`, and its `becomes` and `offspring` by
                the stage that they enter. In their formulas `u.larva` is one stage of a species,
                and `u` their sum.
            traits: By name, each trait's `variance` and `start`. In formulas `z` is the species'
                own mean, and `z_1` the first species'.
            terms: Further terms. Unlike those added with `+`, they may bring stages that the
                formulas name.
            **options: `time`, `movement`, `kernel`, `name` and `citation`, as for `Model`.

        Returns:
            The model.
        """
        slots = {"birth": birth, "death": death, "mobility": mobility, "stages": stages}
        time = choose("kind of time", options.get("time", "continuous"), TIME_KINDS)
        typed = Formulas.with_movement(
            species_names(species), slots, dict(parameters or {}), time == "generations"
        )
        return cls([*typed, *terms, *as_traits(traits or {})], species, **options)

    def __add__(self, other: Term | Iterable[Term]) -> Model:
        added = other if isinstance(other, list | tuple) else [other]
        return replace(self, terms=(*self.terms, *added))

    def replace(self, **changes: Any) -> Model:
        """Change anything but the values of parameters.

        Args:
            **changes: Arguments of `Model`, such as `species` or `movement`.

        Returns:
            A changed copy.
        """
        return replace(self, **changes)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter's value, by its shortest unambiguous name. Maps are copies."""
        return {
            self.short_name(term.name, name): copy.deepcopy(self.value(term, name))
            for term in self.terms
            for name in term.parameters
        }

    def value(self, term: Term, name: str) -> Any:
        if self.traits_in(term.values[name]):  # As it was typed: "0*z" still uses its trait.
            return term.values[name]
        entries = {c.index: c.value for c in self._coefficients(term, name)}
        return term.parameters[name].nested(entries, term.shape(name, len(self.species)))

    def traits_in(self, formulas: Any) -> list[str]:
        """Those that are named by any formula within nested lists and tables."""
        names, count = names_used(formulas) if self.traits else set(), len(self.species)
        return [trait for trait in self.traits if not names.isdisjoint(spellings(trait, count))]

    def species_index(self, species: int | str, what: str = "species") -> int:
        """The place, from 0, of a species that is given by its name or its number from 1."""
        return species_index(self.species, species, what)

    def short_name(self, term: str, name: str) -> str:
        return lookup.short_name(self.terms, term, name)

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """Change parameters, each known by its `name` or `term.name`.

        `b_2` names one species' value, `alpha_12` one entry of a matrix, and `alpha.own` and
        `alpha.other` its diagonal and the rest. `term.stage` is the stage that a term acts on.

        Args:
            values: The new values by name: numbers, formulas or maps, in the parameters' units.
            **named: The same, as keywords.

        Returns:
            A changed copy.
        """
        changes = dict(values or {}) | named
        return replace(self, terms=lookup.with_values(self.terms, len(self.species), changes))

    def find_parameter(self, key: str) -> tuple[str, str, Index]:
        """The term and the parameter that `key` names, and its index if it is a row or an entry."""
        term, name, entries = lookup.find(self.terms, len(self.species), key)
        if entries and len(entries) == 1:
            return term, name, entries[0]
        rows = {index[:1] for index in entries or ()}
        return term, name, rows.pop() if len(rows) == 1 else ()

    def _coefficients(self, term: Term, name: str) -> list[Coefficient]:
        return [c for c in self.equations.coefficients if (c.term, c.name) == (term.name, name)]

    def to_pde(self, space: Any = None, *, boundary: Any = None) -> Any:
        """The model as a py-pde equation.

        Args:
            space: A `Landscape`. Without one, the grid comes from the state.
            boundary: Without a landscape, the kind of the edges that are not periodic; by
                default reflecting.

        Returns:
            A `pypde.ModelPDE`, for a FieldCollection of the species and then the fields.
        """
        return model_pde(self, space, boundary=boundary)

    def latex(self) -> str:
        """Its equations, as an `aligned` environment of LaTeX."""
        return display.latex(self)

    def __str__(self) -> str:
        return display.text(self)

    def __repr__(self) -> str:
        terms = " + ".join(term.name for term in self.terms)
        return f"<Model {self.name or 'of'} {list(self.species)}, {self.time}: {terms}>"

    def _repr_markdown_(self) -> str:
        return display.markdown(self)


@hook
def model_pde(model: Model, space: Any, *, boundary: Any) -> Any:
    """The py-pde equation of a model on a landscape."""


def _with_traits_last(terms: Sequence[Term]) -> tuple[Term, ...]:
    """As a scenario file has them."""
    return tuple(sorted(terms, key=lambda term: isinstance(term, Trait)))


def check_movement(time: str, movement_given: bool, kernel_given: bool) -> None:
    """Refuse a choice that this kind of time would ignore."""
    if time == "continuous" and kernel_given:
        raise InputError('A kernel needs time = "generations". In continuous time, set movement.')
    if time == "generations" and movement_given:
        raise InputError('movement needs time = "continuous". In generations, set kernel.')


def species_names(species: Any) -> tuple[str, ...]:
    if is_list(species) and all(isinstance(name, str) and name.strip() for name in species):
        count = len(species)
    elif (isinstance(species, numbers.Integral) and not isinstance(species, bool)) or (
        isinstance(species, str) and species.strip().isdecimal() and len(species) < 20
    ):
        count = int(species)
    else:
        raise InputError(f"species must be a number or a list of names, not {quote(species)}.")
    if not 1 <= count <= MAX_SPECIES:
        raise InputError(f"A model has from 1 to {MAX_SPECIES} species, not {count}.")
    if not is_list(species):
        return tuple(f"species {index + 1}" for index in range(count))
    if len(set(species)) < count:
        raise InputError(f"Two species have the same name in {quote(list(species))}.")
    return tuple(species)
