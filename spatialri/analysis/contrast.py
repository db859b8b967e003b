"""What space changes about the way that runs end. A comparison and a sweep both ask it here."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from spatialri.runs.outcomes import CONFIDENCE, Outcome, Risk, Tally

ANY_LOSS = "a species is lost"
_LEVEL = 1 - CONFIDENCE


class Contrast(NamedTuple):
    """How often something happens in space, and how often when well mixed."""

    event: str
    """As in "a species is lost"."""
    outcomes: frozenset[Outcome]
    """Those in which it happens."""
    is_loss: bool
    spatial: Risk
    well_mixed: Risk

    @property
    def rarer_in_space(self) -> bool:
        return self.spatial.hits < self.well_mixed.hits

    @property
    def p_value(self) -> float:
        return self.spatial.p_value(self.well_mixed)

    def __str__(self) -> str:
        return (
            f"{self.event} in {self.spatial.among('the spatial replicates')} and "
            f"{self.well_mixed.among('the well-mixed ones')}"
        )


def contrasts(spatial: Tally, well_mixed: Tally) -> list[Contrast]:
    """The differences that are more than chance, by Fisher's exact test. None, if they agree.

    The loss of any species is tested at 5%, since a risk that is spread over several outcomes may
    show in none of them. The loss of each species and each outcome share another 5%, by
    Bonferroni's rule. If each side always ends one way, as single runs do, any difference counts.
    """
    overall, *others = every = list(_questions(spatial, well_mixed))
    if len(spatial) == len(well_mixed) == 1:
        return [each for each in every if each.spatial != each.well_mixed]
    seen = frozenset(spatial | well_mixed)
    # Two questions that divide the outcomes in the same way are one test.
    tests = {frozenset((each.outcomes, seen - each.outcomes)) for each in others}
    tests.discard(frozenset((seen, frozenset())))
    found = [each for each in others if each.p_value <= _LEVEL / len(tests)]
    return [overall, *found] if overall.p_value <= _LEVEL else found


def _questions(spatial: Tally, well_mixed: Tally) -> Iterator[Contrast]:
    """The loss of any species, the loss of each one, and each outcome."""
    seen = list(spatial | well_mixed)
    events = [(ANY_LOSS, [end for end in seen if end.lost], True)]
    for name in dict.fromkeys(name for end in seen for name in end.lost):
        events.append((f"{name} is lost", [end for end in seen if name in end.lost], True))
    for end in sorted(seen, key=lambda end: end.kind != "segregated"):
        event = end.who_is_left if end.lost else f"the species end {end.kind}"
        events.append((event, [end], False))
    for event, outcomes, is_loss in events:
        risks = (Risk(sum(t[end] for end in outcomes), t.total()) for t in (spatial, well_mixed))
        yield Contrast(event, frozenset(outcomes), is_loss, *risks)


def verdict_on_replicates(spatial: Tally, well_mixed: Tally, moment: str) -> str:
    """What space changes, and then the risk on each side with its interval."""
    found, overall = contrasts(spatial, well_mixed), next(_questions(spatial, well_mixed))
    risks = f"By {moment}, with {spatial.total():,} replicates of each, {overall}."
    if not found:
        return f"Space changes the outcomes by no more than chance could. {risks}"
    first = found[0]
    if first == overall:
        effect = "lowers" if first.rarer_in_space else "raises"
        finding = f"Space changes how often {ANY_LOSS}: it {effect} the risk."
    elif first.is_loss or any(end.lost for end in first.outcomes):
        finding = f"Space changes who is left: {first}."
    else:
        finding = f"Space changes the pattern: {first}."
    doubt = " With so few replicates, that may be chance." * (first.p_value > _LEVEL)
    return f"{finding} {risks}{doubt}"
