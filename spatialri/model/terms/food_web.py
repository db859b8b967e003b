"""Competition through resources or predators that are fields of their own."""

from __future__ import annotations

from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Field, Focal, Term, add

_RATES_ONLY = "its fields follow differential equations. Use beverton_holt for competition"
_DIET = ("species", "resource")
_PREY = ("predator", "species")


class Resources(Term):
    """Births from the linear uptake of logistic resources, against constant deaths."""

    times, why_not, field_kind = ("continuous",), _RATES_ONLY, "resource"

    a = Parameter({"own": 1.0, "other": 0.5}, "uptake of a resource (column)", per=_DIET)
    c = Parameter({"own": 0.9, "other": 0.5}, "births per resource (column) taken", per=_DIET)
    d = Parameter(0.5, "per-capita deaths")
    l = Parameter(1.0, "growth rate of a resource", per="resource")
    K = Parameter(1.0, "carrying capacity of a resource", per="resource", positive=True)
    epsilon = Parameter(1.0, "time scale of the resources", per=(), positive=True)
    resource_mobility = Parameter(0.0, "mobility of a resource", per="resource")

    def uptake(self, consumer: Focal, resource: int) -> Expr:
        """Per consumer and unit of the resource."""
        return consumer.a[resource]

    def birth(self, focal: Focal) -> Expr:
        return add(focal.c[j] * self.uptake(focal, j) * food for j, food in enumerate(focal.fields))

    def death(self, focal: Focal) -> Expr:
        return focal.d

    def field(self, focal: Focal, index: int) -> Field:
        renewal = focal.l[index] * (1 - focal.fields[index] / focal.K[index])
        eaten = add(self.uptake(consumer, index) * consumer.n for consumer in focal.species)
        growth = (renewal - eaten) / focal.epsilon
        return Field(growth, mobility=focal.resource_mobility[index], start=focal.K[index])


class HollingResources(Resources):
    """Resources whose uptake saturates, because handling them takes time (Holling type II)."""

    h = Parameter(0.5, "handling time of a resource (column)", per=_DIET)

    def uptake(self, consumer: Focal, resource: int) -> Expr:
        busy = add(consumer.a[j] * consumer.h[j] * food for j, food in enumerate(consumer.fields))
        return consumer.a[resource] / (1 + busy)


class ApparentCompetition(Term):
    """Logistic prey that compete only through shared, self-limited predators."""

    times, why_not, field_kind = ("continuous",), _RATES_ONLY, "predator"

    l = Parameter(1.0, "per-capita births")
    K = Parameter(10.0, "carrying capacity without predators", positive=True)
    a = Parameter({"own": 1.0, "other": 0.4}, "attack rate of a predator (row)", per=_PREY)
    c = Parameter(0.5, "predators (row) born per prey taken", per=_PREY)
    mu = Parameter(1.0, "self-limitation of a predator", per="predator", positive=True)
    epsilon = Parameter(0.1, "time scale of the predators", per=(), positive=True)
    predator_mobility = Parameter(0.0, "mobility of a predator", per="predator")

    def birth(self, focal: Focal) -> Expr:
        return focal.l

    def death(self, focal: Focal) -> Expr:
        eaten = add(focal.a[j][focal] * predator for j, predator in enumerate(focal.fields))
        return focal.l * focal.conspecific_crowding / focal.K + eaten

    def field(self, focal: Focal, index: int) -> Field:
        food = add(focal.c[index][prey] * focal.a[index][prey] * prey.n for prey in focal.species)
        growth = (food - focal.mu[index] * focal.fields[index]) / focal.epsilon
        return Field(growth, mobility=focal.predator_mobility[index], start=food / focal.mu[index])
