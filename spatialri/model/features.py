"""What a model uses, what an engine or analysis supports, and the one place that refuses the rest.

A model, a landscape and a scenario each state their `features`. Whatever computes with them
declares a `Support`, and calls its `require` first. A feature that it does not name is refused,
so a new mechanism is refused everywhere until somebody has made it work.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from spatialri.errors import InputError


@dataclass(frozen=True)
class Feature:
    """A mechanism. `name` completes "does not support ..."."""

    name: str
    left_out: str = ""
    """The remark of an analysis that leaves it out on purpose."""


CONTINUOUS_TIME = Feature("continuous time")
GENERATIONS = Feature("generations")
ONE_SPECIES = Feature("a single species")
MANY_SPECIES = Feature("more than two species")
FIELDS = Feature("resources and predators")
BIRTHS_WHERE_ABSENT = Feature("births where a species is absent")
TIME_DEPENDENCE = Feature("rates that depend on t")
PLACE_DEPENDENCE = Feature("rates that vary from place to place")
DEPARTURE = Feature("departure movement")
DENSITY_DEPENDENT_MOVEMENT = Feature("movement that depends on density")
TIME_DEPENDENT_MOVEMENT = Feature("movement that depends on t")
BARRIERS = Feature("barriers", "Barriers are left out.")
LETHAL_GROUND = Feature("lethal ground", "Losses to lethal ground are left out.")
ABSORBING_EDGES = Feature("absorbing edges", "Losses at absorbing edges are left out.")
FIXED_EDGES = Feature(
    "edges of fixed density", "Exchanges over edges of fixed density are left out."
)
EDGES_BY_SPECIES = Feature("edges by species")
LONGITUDE_LATITUDE = Feature("longitude-latitude grids")
ENVIRONMENTAL_NOISE = Feature("environmental noise", "Noise is left out.")
DEMOGRAPHIC_NOISE = Feature("demographic noise", "Noise is left out.")
EVENTS = Feature("events", "Introductions and removals (events) are left out.")

BASIC = (
    *(CONTINUOUS_TIME, GENERATIONS, ONE_SPECIES, MANY_SPECIES, FIELDS, BIRTHS_WHERE_ABSENT),
    *(TIME_DEPENDENCE, PLACE_DEPENDENCE, DEPARTURE, DENSITY_DEPENDENT_MOVEMENT),
    *(TIME_DEPENDENT_MOVEMENT, BARRIERS, ABSORBING_EDGES, LETHAL_GROUND, FIXED_EDGES),
    *(EDGES_BY_SPECIES, LONGITUDE_LATITUDE, ENVIRONMENTAL_NOISE, DEMOGRAPHIC_NOISE, EVENTS),
)
"""Those of species that are one number per cell. Never add to it: everything would claim to
support the newcomer."""
NOISE = (ENVIRONMENTAL_NOISE, DEMOGRAPHIC_NOISE)
OPEN_EDGES = (ABSORBING_EDGES, LETHAL_GROUND, FIXED_EDGES)

STAGES = Feature("stages")
ESTABLISHMENT = Feature("germination that varies from place to place")
LIFE_CYCLES = (STAGES, ESTABLISHMENT)
HYBRIDS = Feature("hybrids")
TRAITS = Feature("traits that evolve")


class HasFeatures(Protocol):
    @property
    def features(self) -> frozenset[Feature]: ...


def used(uses: Mapping[Feature, object]) -> frozenset[Feature]:
    """The features whose entry is true."""
    return frozenset(feature for feature, is_used in uses.items() if is_used)


@dataclass(frozen=True, eq=False)
class Support:
    """What one engine or analysis works with.

    Args:
        name: As users call it, such as "front". It begins every refusal.
        supports: The features that it takes into account, but for the exceptions below.
        refuses: For each feature that it refuses, the reason and what to use instead.
        leaves_out: The features that it ignores by its nature, and says so in a remark. A mapping
            gives its own remark for each.
        limits: For each feature that works in some cases only, the limit in a few words. The
            analysis finds those cases itself, and raises `refusal`.
    """

    name: str
    supports: Collection[Feature]
    refuses: Mapping[Feature, str] = field(default_factory=dict)
    leaves_out: Collection[Feature] = ()
    limits: Mapping[Feature, str] = field(default_factory=dict)

    def require(self, *subjects: HasFeatures) -> tuple[str, ...]:
        """Refuse what is not supported, and return remarks on what is left out.

        Give it the `System`, which alone knows whether rates vary in time and place, and the
        `Scenario` or `Noise` that goes with it.
        """
        features = frozenset[Feature]().union(*(subject.features for subject in subjects))
        unknown = features - {*self.supports, *self.refuses, *self.leaves_out}
        for feature in (*sorted(unknown, key=lambda each: each.name), *self.refuses):
            if feature in features:
                raise self.refusal(feature)
        own = self.leaves_out if isinstance(self.leaves_out, Mapping) else {}
        remarks = (own.get(each, each.left_out) for each in self.leaves_out if each in features)
        return tuple(dict.fromkeys(remarks))

    def refusal(self, feature: Feature, reason: str = "") -> InputError:
        """The error for a feature, with `reason` in place of the declared one."""
        reason = reason or self.refuses.get(feature) or _SEE_TABLE
        return InputError(f"{self.name} does not support {feature.name}. {reason}")


_SEE_TABLE = 'The manual\'s page "What works with what" lists what does.'
