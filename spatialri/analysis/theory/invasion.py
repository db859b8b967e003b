"""Invasion analysis: each species' growth when rare, in each long-run state of the others.

That is the top Lyapunov exponent of its projection matrix along the residents' path. Among
residents at rest it is the leading eigenvalue. Without stages the matrix is one number, whose mean
along their orbit it is. All other cases are left to `long_run`. With hybrids the matrix is that of
the rare pure individuals and the hybrids, and the residents must be at rest.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from spatialri.analysis.theory.community import (
    FIXED_TRAITS,
    ROUNDING,
    Community,
    Subject,
    community_of,
)
from spatialri.analysis.theory.invasion_results import Attempt, Invasion
from spatialri.analysis.theory.long_run import Estimate, along_orbits, under_forcing
from spatialri.analysis.theory.paths import Seasons
from spatialri.analysis.theory.residents import Residents, candidates, long_run_states
from spatialri.engine.forcing import Forcing
from spatialri.engine.preflight import check_parameters
from spatialri.errors import InputError
from spatialri.model import features
from spatialri.model.features import BIRTHS_WHERE_ABSENT, ENVIRONMENTAL_NOISE, TIME_DEPENDENCE
from spatialri.model.parameters import as_number
from spatialri.model.projection import leading, projection_when_rare, rare_members
from spatialri.model.rates import CANCELLATION
from spatialri.model.symbols import ZERO
from spatialri.numerics import Array
from spatialri.runs.seasons import common_multiple, rates_repeat, season_period
from spatialri.settings import Noise
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

CAN_BE_RARE = {BIRTHS_WHERE_ABSENT: "only if each species can be rare"}
INVASION = features.Support(
    "theory.invasion",
    (*features.BASIC, *features.LIFE_CYCLES, features.HYBRIDS),
    refuses={features.TRAITS: FIXED_TRAITS},
    leaves_out=(*features.OPEN_EDGES, features.DEMOGRAPHIC_NOISE, features.EVENTS),
    limits={
        **CAN_BE_RARE,
        features.HYBRIDS: "only among residents at rest",
        TIME_DEPENDENCE: "only if they repeat",
        ENVIRONMENTAL_NOISE: "left out if it has a correlation length, or never forgets",
    },
)

_OF_ANCESTRY = (
    "These are the rates of a species' ancestry: its pure individuals and its hybrids, with those "
    "that they father."
)
_PERIODS_AHEAD, _CELLS_COMPARED = (1, 7, 100, 10_000), 1000
"""Rates must repeat after each of these numbers of periods, which shows a trend."""
_TRIAL_LEVELS = np.array([1e-3, 1.0, 1e3])
_SAME_STATE = 1e-3


def invasion(
    model: Subject,
    space: Landscape | None = None,
    *,
    noise: Noise | None = None,
    seed: int | None = None,
    precision: float | None = None,
) -> Invasion:
    """Each species' growth rate when rare, in each long-run state that the others have without it.

    Under seasons that is the Floquet exponent. Under environmental noise, or where the others
    cycle or are chaotic, it is the long-run rate, with its error.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        noise: The environmental noise, unless `model` is a Scenario.
        seed: Of the noise. By default the scenario's, or else 0.
        precision: Under noise, go on until each standard error is below this, per unit of time or
            generation. Halving it takes four times as long. By default, a few seconds' work.

    Returns:
        The `rates` of log density, per unit of time or generation, their `errors`, and whether
        each species `invades`. Each of the `attempts` also has an `r0` and a `stage_distribution`.
    """
    community = community_of(model, space, INVASION, noise)
    run = community.scenario.run if seed is None else replace(community.scenario.run, seed=seed)
    if precision is not None:
        precision = as_number("precision", precision, positive=True)
    ignored = why_calm(community)
    noise, seed = Noise() if ignored else community.scenario.noise, run.seed or 0
    if community.follows_time or noise.environmental:
        found = _forced_invasion(community, noise, seed, precision)
    else:
        found = calm_invasion(community)
    return replace(found, remarks=(*found.remarks, ignored)) if ignored else found


def calm_invasion(community: Community) -> Invasion:
    """Of rates that do not depend on t, and with any noise left out."""
    attempts: list[Attempt] = []
    for index in range(community.species):
        if community.is_structured:
            attempts += _attempts_with_stages(community, index)
        else:
            attempts += map(partial(_plain, community, index), residents_without(community, index))
    names, points = community.species_names, community.stable_points
    remarks = (_OF_ANCESTRY * bool(community.hybrids), *community.left_out)
    return Invasion(names, tuple(attempts), points, remarks=remarks)


def residents_without(community: Community, absent: int) -> list[Residents]:
    """The long-run states of the others, in a calm model without stages."""
    if (key := ("residents without", absent)) not in community.remembered:
        _refuse_stages_as_species(community)
        if not (found := long_run_states(community, absent)):
            raise _no_residents(community, absent)
        community.remembered[key] = found
    return list(community.remembered[key])


def _plain(community: Community, index: int, residents: Residents) -> Attempt:
    def growth(states: Array) -> Array:
        return community.log_growth(*community.when_rare(states, index)[:2])

    rate, error = residents.average(growth)
    births, _ = residents.average(lambda states: community.when_rare(states, index).gain)
    if abs(rate) < ROUNDING * abs(births):
        rate = 0.0
    attempt = _attempt(community, index, residents.state, rate, error, residents.fluctuating)
    if residents.fluctuating:
        return attempt
    deaths = float(community.when_rare(residents.state, index).death)
    return replace(attempt, r0=births / deaths if 0 <= births < math.inf > deaths > 0 else None)


def _attempts_with_stages(community: Community, index: int) -> list[Attempt]:
    resting, empty, starts = candidates(community, index)
    found = [_at_rest(community, index, state) for state in resting]
    if starts:
        _refuse_restless_hybrids(community, "Here the residents do not come to rest")
    for orbit in along_orbits(community, index, starts):
        means, present = community.totals(orbit.state), orbit.present
        rests = (community.totals(state) for state in resting)
        is_known = any(np.allclose(means * present, each, _SAME_STATE, 0) for each in rests)
        if present[: community.species].any() and not is_known:
            found.append(_from_estimate(community, orbit))
    if not (found or empty):
        raise _no_residents(community, index)
    return found or [_at_rest(community, index, state) for state in empty]


def _at_rest(community: Community, index: int, state: Array) -> Attempt:
    own, state = rare_members(community, state, community.members, index), state.copy()
    projection = projection_when_rare(community, state, own)
    rate, r0, state[own] = float(projection.growth), float(projection.r0), projection.distribution
    if community.generations and rate and math.isfinite(rate):
        # 1 + growth would round a tiny factor to 0, and certain death to a tiny factor.
        staying = np.eye(len(own)) + projection.transitions
        matrix = projection.births + np.where(abs(staying) < CANCELLATION, 0.0, staying)
        with np.errstate(divide="ignore"):
            rate = float(np.log(leading(matrix)[0])) if matrix.min() >= 0 else math.nan
    is_defined = math.isfinite(r0) and projection.births.min() >= 0
    is_barren = bool(
        (projection.births @ projection.distribution).sum() < ROUNDING * projection.births.max()
    )
    attempt = _attempt(community, index, state, rate)
    return replace(attempt, r0=r0 if is_defined else None, _is_barren=is_barren)


def _forced_invasion(
    community: Community, noise: Noise, seed: int, precision: float | None
) -> Invasion:
    noisy = noise.environmental
    _refuse_restless_hybrids(community, "Here seasons or noise keep the residents from rest")
    _refuse_stages_as_species(community)
    for compartment in community.system.born_where_absent:
        raise _never_rare(community.names[compartment])
    seasons = _seasons(community) if community.follows_time else None
    found = under_forcing(community, seasons, noise, seed, precision)
    for index in sorted({*range(community.species)} - {each.invader for each in found}):
        raise _no_residents(community, index)
    left_out = community.remarks_on_noise("Demographic noise is left out.")
    return Invasion(
        community.species_names,
        tuple(replace(_from_estimate(community, each), noisy=noisy) for each in found),
        () if seasons else community.stable_points,
        seasons.period if seasons else None,
        seed if noisy else None,
        remarks=(*_doubts(community, found, noisy, precision), *left_out),
    )


def _seasons(community: Community) -> Seasons:
    system = community.system
    if not community.gathers:
        system = system.with_transport(lambda _: ZERO)
    start, trials = system.start, np.outer(np.linspace(0.6, 0.9, community.size), _TRIAL_LEVELS)

    def repeats(period: float) -> bool:
        return rates_repeat(system, start, period, trials, _PERIODS_AHEAD, _CELLS_COMPARED)

    # With a slope of zero, a formula in t has no period of its own and yet repeats.
    period = season_period(system, repeats) or 1.0
    if system.generations:
        period = float(round(common_multiple([period, 1.0]) or 1))
    if not repeats(period):
        whole = " after a whole number of generations" * system.generations
        raise INVASION.refusal(
            replace(TIME_DEPENDENCE, name="rates that never repeat"),
            f"This model depends on t, but not as seasons that repeat{whole}, so it has no "
            "long-run growth rate to give. Set any trend to one value, give all cycles periods in "
            "simple ratios, or follow it over time with `spatialri run` (sr.simulate).",
        )
    forcing, stops = Forcing(system, start + period), [start]
    while (stop := forcing.next_stop(stops[-1], start + period)) < start + period:
        stops.append(stop)
    check_parameters(community.system, start, start + period, stops)
    return Seasons(period, np.array(stops) - start)


def why_calm(community: Community) -> str:
    """The remark on environmental noise that has no long-run rate here; else empty."""
    noise = community.scenario.noise
    if noise.environmental and noise.length is not None and community.system.landscape.dimensions:
        return (
            "Noise is left out, since it has a correlation length. Leave out noise.length, or see "
            "what the noise does with `spatialri compare` (sr.compare)."
        )
    if noise.environmental and abs(noise.clock(community.model.time)[1]) == 1:
        return (
            "Noise is left out: at an autocorrelation of 1 or -1 it never forgets its first draw."
        )
    return ""


def _doubts(
    community: Community, found: list[Estimate], noisy: bool, precision: float | None
) -> list[str]:
    """A remark for each reason to doubt some of the estimates."""
    unsettled = (
        "For {}, the residents were still drifting at the end, so the error is only a guide."
        if noisy
        else "For {}, the residents came to no cycle, as in chaos, so the error is only a guide."
    )
    switching = (
        "For {}, the noise took residents away or brought them back in some replicates. Each "
        "rate holds only while its residents last."
    )
    limit = precision if precision and noisy else math.inf
    doubted = {
        unsettled: [each for each in found if not each.settled],
        switching: [each for each in found if each.switching],
        "The precision was not reached for {}.": [each for each in found if each.error > limit],
    }
    names = community.species_names
    return [
        remark.format(listed(dict.fromkeys(names[each.invader] for each in some)))
        for remark, some in doubted.items()
        if some
    ]


def _from_estimate(community: Community, estimate: Estimate) -> Attempt:
    state = estimate.state.copy()
    for index, own in enumerate(community.members):
        state[own] *= estimate.present[index] or index == estimate.invader
    return _attempt(community, estimate.invader, state, estimate.rate, estimate.error, True)


def _attempt(
    community: Community,
    index: int,
    state: Array,
    rate: float,
    error: float = 0.0,
    fluctuating: bool = False,
) -> Attempt:
    """`state` has the shares of the invader's stages in place of their densities."""
    invader, census = community.species_names[index], community.system.census
    if math.isnan(rate):
        raise InputError(
            f"The growth of {invader} when rare is undefined: its rates are not "
            "numbers there, or it would leave a negative number of offspring. Check its formulas."
        )
    rare = state * community.members.belongs[index]
    totals = zip(community.total_names, community.totals(state - rare).tolist(), strict=True)
    present = {name: density for name, density in totals if density > 0 and name != invader}
    if not census.stages:
        return Attempt(invader, present, fluctuating, rate, error)

    def by_stage(values: Array) -> dict[str, float]:
        return {stage: float(values[census.stages.index(stage)]) for stage in census.counted}

    shares = by_stage(census.by_genotype(rare).sum(axis=0)) if math.isfinite(rate) else None
    stages = zip(census.species, census.by_stage(state - rare), strict=True)
    residents = {name: by_stage(own) for name, own in stages if name in present}
    return Attempt(invader, present, fluctuating, rate, error, None, shares, residents)


def _refuse_restless_hybrids(community: Community, reason: str) -> None:
    if community.hybrids:
        raise INVASION.refusal(
            replace(features.HYBRIDS, name="hybrids among residents that fluctuate"),
            f"{reason}. Follow a rare species with `spatialri run` (sr.simulate).",
        )


def _refuse_stages_as_species(community: Community) -> None:
    loop = [] if community.stages else community.supplying_each_other(range(community.species))
    if loop:
        raise INVASION.refusal(
            BIRTHS_WHERE_ABSENT,
            f"{listed(community.names[index] for index in loop)} give birth to each other, as "
            "the stages of a life cycle do, so none of them is a rare invader by itself. Make them "
            "the stages of one species, or use sr.equilibria.",
        )


def _never_rare(name: str) -> InputError:
    return INVASION.refusal(
        BIRTHS_WHERE_ABSENT,
        f"{name} is born even where it is absent, as immigrants and hybrids are, so it is never a "
        "rare invader. Use sr.equilibria.",
    )


def _no_residents(community: Community, absent: int) -> InputError:
    name, own = community.species_names[absent], {*community.members[absent]}
    if own & {*community.born_among({*range(community.size)} - own)}:
        return _never_rare(name)
    return InputError(
        f"{name} has no resident community to invade: without it the rest finds no equilibrium or "
        "bounded cycle. Add crowding, or use `spatialri run`."
    )
