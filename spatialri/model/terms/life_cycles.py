"""Terms that give any model a life cycle."""

from __future__ import annotations

from dataclasses import replace

from spatialri.errors import InputError
from spatialri.model.life_cycle import LifeCycle
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr, stage_symbol
from spatialri.model.term import Focal, Term


class Juveniles(Term):
    """Offspring enter a stage that does not move or breed, until they mature.

    The stage is called "juvenile", or else by the term's `name`.
    """

    maturation = Parameter(0.5, "rate, or chance, at which a juvenile matures")
    juvenile_death = Parameter(0.1, "rate, or chance, at which a juvenile dies")

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        name = self.name.replace("juveniles", "juvenile")
        cycle.add(name, death=focal.juvenile_death, becomes={cycle.newborn: focal.maturation})
        cycle.born_into(name)


class SeedBank(Term):
    """A share of the new and surviving seeds germinates. The rest lie dormant, as stage "seed"."""

    times, why_not = ("generations",), "seeds germinate once a generation. Use juveniles"
    _turn = 1

    germination = Parameter(0.5, "share of the seeds that germinate in a generation", high=1.0)
    seed_survival = Parameter(0.5, "chance that a dormant seed survives a generation", high=1.0)

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        seedling, sprouts = cycle.newborn, focal.germination
        becomes = {seedling: focal.seed_survival * sprouts}
        cycle.add("seed", death=1 - focal.seed_survival, becomes=becomes)
        cycle.born_into({"seed": 1 - sprouts, seedling: sprouts})


class Sexes(Term):
    """The breeding stage becomes "female" and "male". Females give birth, and males interfere."""

    _turn = 2

    female_share = Parameter(0.5, "share of the offspring that are female", low=0.001, high=0.999)
    male_death_factor = Parameter(1.0, "deaths of males, relative to females")
    male_mobility_factor = Parameter(1.0, "mobility of males, relative to females")

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        self._check(focal, cycle)
        share, sexed = focal.female_share, _from_breeding_on(cycle)
        pairs = {name: (f"{name}_female", f"{name}_male") for name in sexed}
        pairs = {sexed[0]: ("female", "male")} if len(sexed) == 1 else pairs

        def divided(rates: dict[str, Expr]) -> dict[str, Expr]:
            parts = {name: rate for name, rate in rates.items() if name not in pairs}
            for name, (female, male) in pairs.items():
                if name in rates:
                    parts |= {female: share * rates[name], male: (1 - share) * rates[name]}
            return parts

        stages = {}
        for name, stage in cycle.stages.items():
            if name not in pairs:
                stages[name] = replace(stage, becomes=divided(stage.becomes))
                continue
            hers, his = ({pairs[k][sex]: v for k, v in stage.becomes.items()} for sex in (0, 1))
            offspring = divided({target: rate / share for target, rate in stage.offspring.items()})
            stages[pairs[name][0]] = replace(stage, becomes=hers, offspring=offspring)
            stages[pairs[name][1]] = replace(
                stage,
                becomes=his,
                offspring={},
                is_male=bool(offspring),
                death_factor=focal.male_death_factor,
                mobility_factor=focal.male_mobility_factor,
            )
        if len(stages) < len(cycle.stages) + len(pairs):
            raise InputError("A stage is called female or male already. Rename it.")
        for female, male in pairs.values():
            cycle.sex_shares |= {female: share, male: 1 - share}
        if len(sexed) > 1:
            pairs |= zip(("female", "male"), zip(*pairs.values(), strict=True), strict=True)
        cycle.stages, cycle.male_share = stages, 1 - share
        cycle.groups |= pairs

    def _check(self, focal: Focal, cycle: LifeCycle) -> None:
        if cycle.has_sexes:
            raise InputError("The model has sexes already.")
        if not cycle.breeding:
            raise InputError("No stage has offspring.")
        name, shape = "male_mobility_factor", (len(focal.species),)
        factors = self.parameters[name].entries(name, self.values[name], shape).values()
        if cycle.generations and not all(isinstance(f, float) and f == 1 for f in factors):
            raise InputError(
                f"In generations only offspring move, so {name} must be 1. For sons that go "
                'further, add the term dispersal with stage = "male".'
            )


def _from_breeding_on(cycle: LifeCycle) -> list[str]:
    """The stages that breed, and all that they can become, since individuals keep their sex."""
    reached = set(cycle.breeding)
    for _ in cycle.stages:
        reached = reached.union(*(cycle.stages[name].becomes for name in reached))
    return [name for name in cycle.stages if name in reached]


class SterileMales(Term):
    """The stage "sterile", which events release. A female that mates with one has no offspring.

    They move as fertile males do, interfere with other species, and are no part of `density`.
    """

    _turn = 3

    sterile_death = Parameter(0.5, "rate, or chance, at which a sterile male dies")
    competitiveness = Parameter(1.0, "fertile males that a sterile one is worth in mating")

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        if not cycle.breeding:
            raise InputError("No stage has offspring.")
        cycle.add("sterile", death=focal.sterile_death)
        sterile = cycle.stages["sterile"]
        sterile.counted, sterile.moves_as = False, cycle.males[-1]
        cycle.sterile = focal.competitiveness * stage_symbol(cycle.species, "sterile")
