"""One species' stages and the ways between them, while its terms build them up.

Rates are formulas, in which a species' density stands for the sum of its stages.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy

from spatialri.errors import InputError, about, choose, quote
from spatialri.model.symbols import ONE, ZERO, Expr, stage_symbol
from spatialri.wording import listed

MAX_STAGE_COMPARTMENTS = 64
"""Species times stages."""
ADULT = "adult"
ANY_BIRTHS = sympy.Symbol("any_births")
"""1 if a term gives births, and else 0: the offspring of a plain species, before those births."""


@dataclass
class Stage:
    """Rates are per head. The model's other terms add to its death and mobility."""

    death: Expr | None = None
    becomes: dict[str, Expr] = field(default_factory=dict)
    offspring: dict[str, Expr] = field(default_factory=dict)
    """By the stage that they enter. Other terms' births multiply them."""
    mobility: Expr | None = ZERO
    """None where a term must give one."""
    establishment: Expr = ONE
    """The share of the offspring sent to it that enter it, read where they land."""
    death_factor: Expr = ONE
    mobility_factor: Expr = ONE
    moves_as: str | None = None
    """Another stage, whose mobility it has unless a term names it."""
    is_male: bool = False
    """Whether it is the males of a stage that has offspring."""
    counted: bool = True


class LifeCycle:
    """The stages of one species, as a term's `life_cycle` receives and changes them.

    Unless stages are typed in, it begins as the one stage "adult", whose offspring are adults.
    Rates are SymPy expressions, per head and unit of time. In generations they are chances.
    """

    def __init__(self, species: int, generations: bool) -> None:
        self.species, self.generations = species, generations
        self.stages = {ADULT: Stage(offspring={ADULT: ANY_BIRTHS}, mobility=None)}
        self.groups: dict[str, tuple[str, ...]] = {}
        self.male_share: Expr = ONE
        self.sex_shares: dict[str, Expr] = {}
        """For each stage of one sex, that sex's share of the offspring."""
        self.sterile: Expr = ZERO
        """The density of the fertile males that sterile ones are worth."""

    @property
    def newborn(self) -> str:
        """The stage that offspring enter."""
        entered = self.born
        if len(entered) != 1:
            found = f"they enter {listed(entered)}" if entered else "no stage has offspring"
            raise InputError(f"It needs the one stage that offspring enter, but {found}.")
        return entered[0]

    @property
    def born(self) -> list[str]:
        """The stages that offspring enter."""
        parents = self.stages.values()
        return [name for name in self.stages if any(name in each.offspring for each in parents)]

    @property
    def breeding(self) -> list[str]:
        """The stages that have offspring, and their males."""
        return [name for name, stage in self.stages.items() if stage.offspring or stage.is_male]

    @property
    def has_sexes(self) -> bool:
        return any(stage.is_male for stage in self.stages.values())

    @property
    def males(self) -> list[str]:
        """Without sexes, every breeder is a mate."""
        return [name for name, stage in self.stages.items() if stage.is_male] or self.breeding

    @property
    def fertile(self) -> Expr:
        """The density of fertile males."""
        return sympy.Add(*(stage_symbol(self.species, name) for name in self.males))

    @property
    def fertile_share(self) -> Expr:
        """Of the matings within the species."""
        return ONE if self.sterile == 0 else self.fertile / (self.fertile + self.sterile)

    @property
    def mates(self) -> Expr:
        """What interference sees: all males, as the density of breeders that would have so many."""
        return (self.fertile + self.sterile) / self.male_share

    def add(
        self,
        name: str,
        *,
        death: Expr | None = None,
        becomes: Mapping[str, Expr] | None = None,
        offspring: Mapping[str, Expr] | None = None,
        mobility: Expr = ZERO,
    ) -> None:
        """Add a stage. Something must enter it: see `born_into` and `add_transition`.

        Args:
            name: As it is called in results, events and other terms' `stage`.
            death: Its rate of dying. In generations, without one nobody stays in the stage.
            becomes: Its rate of becoming each other stage, by name.
            offspring: A factor on the model's births, by the stage that the offspring enter.
            mobility: Its diffusion coefficient, in continuous time.
        """
        if not isinstance(name, str) or not name.strip() or "." in name:
            raise InputError(f"A stage's name is a word without a full stop, not {quote(name)}.")
        for key, rates in {"becomes": becomes, "offspring": offspring}.items():
            if not isinstance(rates, Mapping | None):
                raise InputError(f"{key} maps stages to rates. It cannot be {quote(rates)}.")
        if name in self.stages or name in self.groups:
            raise InputError(f"There is a stage {name!r} already.")
        if len(self.stages) == MAX_STAGE_COMPARTMENTS:
            raise InputError(
                f"There are too many stages: species times stages may be {MAX_STAGE_COMPARTMENTS} "
                "at most."
            )
        self.stages[name] = Stage(death, dict(becomes or {}), dict(offspring or {}), mobility)

    def add_transition(self, source: str, target: str, rate: Expr) -> None:
        """Let individuals of one stage become another.

        Args:
            source, target: The stages' names.
            rate: Per head of the source.
        """
        becomes = self.stages[choose("stage", source, self.stages)].becomes
        becomes[target] = becomes.get(target, ZERO) + rate

    def born_into(self, stages: str | Mapping[str, Expr]) -> None:
        """Send offspring elsewhere than to `newborn`.

        Args:
            stages: A stage's name, or the share of the offspring that enters each of several. In
                generations a share is read where they land, and cannot depend on density.
        """
        given = {stages: ONE} if isinstance(stages, str) else stages
        shares = {choose("stage", name, self.stages): share for name, share in given.items()}
        old = self.newborn
        before, self.stages[old].establishment = self.stages[old].establishment, ONE
        for parent in self.stages.values():
            if parent.offspring:
                parent.offspring = dict.fromkeys(shares, parent.offspring[old])
        for name, share in shares.items():
            self.stages[name].establishment = before * share
        self.stages = {name: self.stages[name] for name in shares if name != old} | self.stages

    def check_names(self) -> None:
        """Put every flow's target in its proper spelling."""
        for name, stage in self.stages.items():
            for key in ("becomes", "offspring"):
                targets: dict[str, Expr] = {}
                for target, rate in getattr(stage, key).items():
                    with about(f"{key} of the stage {name!r}"):
                        target = choose("stage", target, self.stages)
                    targets[target] = targets[target] + rate if target in targets else rate
                setattr(stage, key, targets)
            if name in stage.becomes and not self.generations:
                raise InputError(
                    f"The stage {name!r} becomes itself, which in continuous time "
                    "does nothing. Leave that out."
                )

    def check_entered(self) -> None:
        entered = set(self.born).union(*({*s.becomes} - {n} for n, s in self.stages.items()))
        for name, stage in self.stages.items():
            if stage.counted and name not in entered:
                alike = difflib.get_close_matches(name, sorted(entered), n=1)
                raise InputError(
                    f"Nothing enters the stage {name!r}. "
                    + "".join(f"Did you mean {each!r}? " for each in alike)
                    + "Name it under becomes or offspring of another. The stages are: "
                    + f"{', '.join(self.stages)}."
                )
