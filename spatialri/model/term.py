"""The base class of terms, and the view of the community that a term writes its formulas in."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import sympy

from spatialri.errors import InputError, choose
from spatialri.hooks import hook
from spatialri.model import symbols
from spatialri.model.features import Feature
from spatialri.model.life_cycle import LifeCycle
from spatialri.model.parameters import Index, Parameter, as_whole
from spatialri.model.symbols import Expr

TIME_KINDS = ("continuous", "generations")
MAX_FIELDS = 32

_KINDS: dict[str, type[Term]] = {}
LATER_KINDS = ("juveniles", "seed_bank", "sexes", "sterile_males", "hybridisation", "trait")
"""Built in since the first release. A user's own term of such a kind outranks ours."""
_LATER_NAMES = ("life_cycle", "counts_males", "stage")
"""Of Term and Focal, since the first release. A user's parameter of such a name outranks ours."""
_OURS = "spatialri."
_VALUES = (
    "Each value is a number, a formula in x, y, t and layers, or a map. Rates are per unit of\n"
    "time or per generation, densities are in your own unit, and lengths in the landscape's."
)


@dataclass(frozen=True)
class Field:
    """A resource, predator or other field: dR/dt = supply + R * growth + movement.

    Args:
        growth: Its growth per head and unit of time. Each argument is a SymPy expression.
        supply: Its inflow, as density per unit of time.
        mobility: Its diffusion coefficient, in length squared per unit of time.
        start: Its density at the start, unless the initial state gives one.
    """

    growth: Expr
    supply: Expr = 0
    mobility: Expr = 0
    start: Expr = 1


class Term:
    """One mechanism, as formulas for one or more slots of a species.

    Declare parameters as `Parameter` attributes and override the slots that the mechanism
    touches. Each slot gets a `Focal` and returns a SymPy expression, or None for no part in it.
    Rates are per unit of time, or per generation.

    Args:
        name: Tells two terms of a kind apart; by default the kind.
        count: The number of the term's fields; by default one per species.
        **values: Its parameters: each a number, a formula in x, y, t and layers, or a map, and
            one for all species or a list. In a life cycle, `stage` names the stage that it counts
            and acts on, or a list of them; by default the breeding stage.
    """

    kind: ClassVar[str]
    """The name in scenario files; by default the class name in snake case."""
    times: ClassVar[tuple[str, ...]] = TIME_KINDS
    why_not: ClassVar[str] = "its formulas have no meaning there"
    """Why the term cannot be used in the other kind of time."""
    field_kind: ClassVar[str | None] = None
    """The name of the fields that the term brings, such as "resource"."""
    counts_males: ClassVar[bool] = False
    """Whether it is interference, and so sees a species as its males, sterile ones too."""
    _turn: ClassVar[int] = 0
    """Life cycles are built in this order."""
    _named_stage: Any = None
    _features: ClassVar[tuple[Feature, ...]] = ()
    """Mechanisms that the term brings, and that its formulas do not show."""

    parameters: Mapping[str, Parameter] = {}

    def __init_subclass__(cls) -> None:
        declared = {key: value for key, value in vars(cls).items() if isinstance(value, Parameter)}
        for key in declared:
            taken = hasattr(Focal, key) or hasattr(Term, key) or key in ("name", "count", "values")
            if taken and key not in _LATER_NAMES:
                raise InputError(f"{cls.__name__} cannot call a parameter {key!r}: it is taken.")
        cls.parameters = {**cls.parameters, **declared}
        if "kind" not in vars(cls):
            cls.kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower().lstrip("_")
        if cls.__doc__ and cls.parameters and _is_ours(cls):
            listed = (f"\n    {key}: {each.described()}" for key, each in cls.parameters.items())
            cls.__doc__ = f"{inspect.cleandoc(cls.__doc__)}\n\n{_VALUES}\n\nArgs:{''.join(listed)}"
        _KINDS[_full_name(cls)] = cls
        known = _KINDS.get(cls.kind)
        # What a kind means in files must not change: by a user's class, or by a later release.
        is_later = cls.kind in LATER_KINDS
        if is_later and _is_ours(cls):
            _KINDS[_OURS + cls.kind] = cls
        if known is None or (not _is_ours(cls) if is_later else not _is_ours(known)):
            _KINDS[cls.kind] = cls

    def __init__(
        self, /, *, name: str | None = None, count: int | None = None, **values: Any
    ) -> None:
        if count is not None and self.field_kind is None:
            raise InputError(f"count is a number of resources or predators: {self.kind} has none.")
        self.name = self.kind if name is None else str(name)
        self.count = None if count is None else as_whole("count", count, low=1, high=MAX_FIELDS)
        self.values = {key: parameter.default for key, parameter in self.parameters.items()}
        self._take(values)

    def __repr__(self) -> str:
        stage = {} if self._named_stage is None else {"stage": self._named_stage}
        values = ", ".join(f"{key}={value!r}" for key, value in (self.values | stage).items())
        return f"{type(self).__name__}({values})"

    def _repr_markdown_(self) -> str:
        return term_markdown(self)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Change some of its parameters.

        Args:
            values: The new values by name, and perhaps its `stage`.

        Returns:
            A changed copy.
        """
        changed = copy.copy(self)
        changed._take(values)
        return changed

    def _take(self, values: Mapping[str, Any]) -> None:
        what, given = f"parameter of {self.kind}", _own_copy(dict(values))
        if "stage" in given and "stage" not in map(str.casefold, self.parameters):
            self._named_stage = given.pop("stage")
        self.values = self.values | {choose(what, k, self.parameters): v for k, v in given.items()}

    def field_count(self, species: int) -> int:
        return 0 if self.field_kind is None else self.count or species

    def shape(self, parameter: str, species: int) -> Index:
        axes = self.parameters[parameter].axes
        return tuple(species if axis == "species" else self.field_count(species) for axis in axes)

    def birth(self, focal: Focal) -> Expr:
        """Per-capita births. Several are multiplied.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A rate, or in generations a number of offspring.
        """

    def birth_factor(self, focal: Focal) -> Expr:
        """A factor on the births of other terms, such as mating success.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A factor without a unit.
        """

    def death(self, focal: Focal) -> Expr:
        """Per-capita deaths. Several are added.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A rate, or in generations the chance of dying.
        """

    def death_factor(self, focal: Focal) -> Expr:
        """A factor on the deaths of other terms.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A factor without a unit.
        """

    def crowding_factor(self, focal: Focal) -> Expr:
        """A factor on the conspecific part of crowding in other terms.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A factor without a unit.
        """

    def mobility(self, focal: Focal) -> Expr:
        """Random movement, in continuous time. Several are added.

        Args:
            focal: The species whose formula is being written.

        Returns:
            A diffusion coefficient, in length squared per unit of time.
        """

    def dispersal(self, focal: Focal) -> Expr:
        """The dispersal of offspring, in generations.

        Args:
            focal: The species whose formula is being written.

        Returns:
            Its standard deviation along one axis, as a length.
        """

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        """Add stages to a species. In their rates, `focal.n` is the sum of its stages.

        Args:
            focal: The species whose stages are being written.
            cycle: Its stages so far, to be changed in place.
        """

    def field(self, focal: Focal, index: int) -> Field:
        """The equation of one of the term's fields, if it sets `field_kind`.

        Args:
            focal: The first species. Its `species` are all of them.
            index: The number of the field, from 0.

        Returns:
            A `Field`.
        """
        raise NotImplementedError(f"{type(self).__name__} sets field_kind, so it needs field().")


@hook
def term_markdown(term: Term) -> str:
    """As a notebook shows it."""


def has_life_cycle(term: Term) -> bool:
    """A method of that name with other arguments is the user's own helper."""
    method = term.life_cycle
    if not inspect.ismethod(method) or method.__func__ is Term.life_cycle:
        return False
    return len(inspect.signature(method).parameters) == 2 and getattr(term, "_has_stages", True)


def named_stage(term: Term) -> Any:
    """As the user gave it, or None."""
    return term._named_stage


def _own_copy(value: Any) -> Any:
    """So that editing a list later does not change a model that was made from it."""
    if isinstance(value, dict):
        return {key: _own_copy(inner) for key, inner in value.items()}
    return [_own_copy(inner) for inner in value] if isinstance(value, list) else value


def term_class(kind: object) -> type[Term]:
    """The class that a scenario's `kind` names."""
    if isinstance(kind, str) and "." in kind and kind in _KINDS:
        return _KINDS[kind]
    kinds = sorted(name for name in _KINDS if "." not in name and name != "formulas")
    return _KINDS[choose("term", kind, kinds)]


def stored_kind(term: Term) -> str:
    """The term's kind, or else a longer name where the kind may mean another term."""
    if term.kind in LATER_KINDS and _is_ours(type(term)):
        return _OURS + term.kind
    shadowed = _KINDS[term.kind] is not _KINDS[_full_name(type(term))]
    return _full_name(type(term)) if shadowed else term.kind


def require_own_term(kind: object) -> None:
    """Of a stored run, in which a bare later kind is a term of the user's."""
    if kind in LATER_KINDS and _is_ours(term_class(kind)):
        raise InputError(
            f"This was stored with a term {kind} of your own, which is not the built-in one. In "
            "Python, run its class first."
        )


def _is_ours(cls: type[Term]) -> bool:
    return cls.__module__.startswith(_OURS)


def _full_name(cls: type[Term]) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


class Focal:
    """One species as a term sees it. The term's parameters are attributes.

    All are symbols. A parameter per species is this species' value; a matrix is this species' row,
    which another species or a field's number indexes; any other parameter is given whole.
    """

    x, y, t = symbols.X, symbols.Y, symbols.T

    def __init__(
        self,
        index: int,
        species_count: int,
        parameters: Mapping[str, tuple[Parameter, Any]],
        fields: Sequence[Expr],
        crowding: Callable[[int], Expr],
    ) -> None:
        self._index, self._species_count = index, species_count
        self._parameters, self._fields, self._crowding = parameters, fields, crowding
        vars(self).update({name: self.parameter(name) for name in parameters.keys() & _LATER_NAMES})

    def __index__(self) -> int:
        return self._index

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._parameters:
            raise AttributeError(
                f"{name!r} is neither a parameter of this term ({', '.join(self._parameters)}) "
                "nor one of: n, total, heterospecifics, others, species, stage, fields, x, y, t"
            )
        return self.parameter(name)

    def parameter(self, name: str) -> Any:
        parameter, values = self._parameters[name]
        return values[self._index] if parameter.axes[:1] == ("species",) else values

    @property
    def n(self) -> Expr:
        """The density of this species; in a life cycle, of the stage that the term counts."""
        return symbols.density_symbol(self._index)

    def stage(self, name: str) -> Expr:
        """The density of one of this species' stages.

        Args:
            name: The stage's, such as "juvenile".

        Returns:
            A symbol.
        """
        return symbols.stage_symbol(self._index, name)

    @property
    def species(self) -> list[Focal]:
        """Every species, this one included."""
        rest = (self._species_count, self._parameters, self._fields, self._crowding)
        return [Focal(index, *rest) for index in range(self._species_count)]

    @property
    def others(self) -> list[Focal]:
        """Every species but this one."""
        return [other for other in self.species if other._index != self._index]

    @property
    def heterospecifics(self) -> Expr:
        """The summed density of the other species."""
        return add(other.n for other in self.others)

    @property
    def total(self) -> Expr:
        """The summed density of all species."""
        return self.n + self.heterospecifics

    @property
    def conspecific_crowding(self) -> Expr:
        """`n` as it counts in crowding: times other terms' crowding factors, if any."""
        return self.n * self._crowding(self._index)

    @property
    def fields(self) -> Sequence[Expr]:
        """The densities of this term's fields."""
        return self._fields

    def weighted_heterospecifics(self, weights: Sequence[Expr]) -> Expr:
        """The other species' densities, weighted and summed.

        Args:
            weights: One for each species, such as this species' row of a matrix parameter.

        Returns:
            The sum of weights[j] n_j over the other species j.
        """
        return add(weights[other._index] * other.n for other in self.others)


def add(parts: Iterable[Expr]) -> Expr:
    return sympy.Add(*parts)
