"""The well-mixed model of a few species of a larger community, with the others absent."""

from __future__ import annotations

import sympy

from spatialri.analysis.fronts.medium import Medium
from spatialri.model.equations import Variable
from spatialri.model.model import Model
from spatialri.model.symbols import Expr, density_symbol
from spatialri.model.term import Field, Focal, Term


class _Given(Term):
    """Formulas that are already assembled."""

    kind = "spatialri.given"  # A dot keeps it out of the terms that files may name.

    def __init__(self, variables: list[Variable], species: int) -> None:
        super().__init__()
        self.variables, self.species = variables, species

    def field_count(self, species: int) -> int:
        return len(self.variables) - species

    def birth(self, focal: Focal) -> Expr:
        return self.variables[focal].birth

    def death(self, focal: Focal) -> Expr:
        return self.variables[focal].death

    def field(self, focal: Focal, index: int) -> Field:
        variable = self.variables[self.species + index]
        return Field(variable.growth, variable.supply)


def model_of(medium: Medium) -> Model | None:
    """Of the variables that are present, in order. None if a formula is then 0/0."""
    system = medium.system
    values = dict.fromkeys(system.densities, sympy.S.Zero)
    values |= {system.densities[old]: density_symbol(new) for new, old in enumerate(medium.present)}
    values |= {symbol: sympy.Float(value) for symbol, value in system.constants.items()}
    variables = [
        system.variables[index].mapped(lambda slot: sympy.S(slot).xreplace(values))
        for index in medium.present
    ]
    if any((v.growth + v.supply).has(sympy.nan, sympy.zoo, sympy.oo) for v in variables):
        return None
    names = medium.names[: medium.species]
    return Model([_Given(variables, medium.species)], names, system.model.time)
