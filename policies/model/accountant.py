"""Prices every policy by the same rules. No policy reports its own cost."""

from collections.abc import Iterable
from dataclasses import dataclass

from policies.model.actions import Action
from policies.model.problem import Configuration, Demand, Problem
from policies.model.routing import Routing, sharing
from policies.model.substrate import Floats


@dataclass(frozen=True)
class Cost:
    access: float = 0.0
    running: float = 0.0
    migration: float = 0.0
    creation: float = 0.0

    @property
    def total(self) -> float:
        return self.access + self.running + self.migration + self.creation

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.access + other.access,
            self.running + other.running,
            self.migration + other.migration,
            self.creation + other.creation,
        )

    def as_dict(self) -> dict[str, float]:
        return {"total": self.total, **vars(self)}


class Accountant:
    def __init__(self, problem: Problem, routings_kept: int = 1) -> None:
        self.problem, self._routings_kept = problem, routings_kept
        self._routings: dict[frozenset[str], tuple[Routing, Floats]] = {}

    def round(self, actions: Iterable[Action], configuration: Configuration, demand: Demand) -> Cost:
        """The cost of a round that `actions` led into."""
        serving = Cost(self.access(configuration.active, demand), self.running(configuration))
        return serving + self.move(actions)

    def move(self, actions: Iterable[Action]) -> Cost:
        migration = creation = 0.0
        for action in actions:
            if action.kind == "migrate":
                migration += self.problem.migration_cost(*action.sites)
            elif action.kind == "create":
                creation += self.problem.costs.creation
        return Cost(migration=migration, creation=creation)

    def running(self, configuration: Configuration) -> float:
        costs = self.problem.costs
        return float(len(configuration.active) * costs.active + len(configuration.inactive) * costs.inactive)

    def access(self, active: frozenset[str], demand: Demand | Floats) -> float:
        if self.problem.shares_by_load:
            return sharing(self.problem, self.problem.substrate.columns(active), demand).cost
        # Most rounds keep the last round's servers, so their routing is kept too.
        if (key := frozenset(active)) not in self._routings:
            if len(self._routings) >= self._routings_kept:
                self._routings.clear()
            routing = Routing(self.problem.substrate, active)
            self._routings[key] = routing, self.problem.substrate.strength[routing.columns]
        routing, strength = self._routings[key]
        load = self.problem.costs.load(routing.requests(demand), strength)
        return float(routing.total_latency_ms(demand) + load.sum())
