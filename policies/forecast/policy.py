"""Forecast, plan, hedge: one round of the policy."""

from policies.forecast.first.policy import FirstForecast
from policies.forecast.hedge import Hedge
from policies.forecast.planner import Planner
from policies.forecast.predictor import Predictor
from policies.forecast.steps import lengths_within, saving
from policies.forecast.tenure import Tenure
from policies.model.accountant import Accountant
from policies.model.policy import Decision, Observation, Policy
from policies.model.problem import Problem
from policies.search.moves import fitted

# The run's length is unknown, so the horizon grows with its age.
_FIRST_HORIZON_ROUNDS = 25
_HORIZON_GROWTH = 3
# A few requests say little of the next: the horizon is half as long when this many have been seen.
_FEW_REQUESTS = 20


class Forecast(Policy):
    """Takes the first step of a plan for the demand that it expects, unless that has cost too much so far.

    With `version` 0.1 it decides as that release did.
    """

    def __init__(self, problem: Problem, version: float | str | None = None) -> None:
        super().__init__(problem)
        if version not in (None, 0.1, "0.1", "0.1.0"):
            raise ValueError(f"version must be 0.1, or left out for today's policy, not {version!r}")
        self._policy = _Today(problem) if version is None else FirstForecast(problem)

    def decide(self, seen: Observation) -> Decision:
        return self._policy.decide(seen)


class _Today(Policy):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._predictor = Predictor(problem.substrate)
        self._planner = Planner(problem)
        self._tenure = Tenure(problem)
        self._hedge = Hedge(problem)
        self._accountant = Accountant(problem)
        self._requests = 0

    def decide(self, seen: Observation) -> Decision:
        now, hedge, tenure = seen.configuration, self._hedge, self._tenure
        self._predictor.add(seen.demand, now.active)
        tenure.add(now)
        hedge.observe(seen)
        self._requests += int(seen.demand.sum())
        horizon = _FIRST_HORIZON_ROUNDS + _HORIZON_GROWTH * self._predictor.rounds
        lengths = lengths_within(1 + horizon * self._requests / (self._requests + _FEW_REQUESTS))
        forecast = self._predictor.forecast()[: len(lengths)]

        start = hedge.onth.off_barred(fitted(self.problem, now.active, now.inactive))
        most = hedge.affordable_servers(start, forecast)
        planned = self._planner.first_step(start, forecast, lengths, seen.barred, most, tenure.worth())
        # A step that pays only together with later ones rests on the least certain part of the forecast.
        if planned != start:
            only_moves = len(planned.occupied) == len(start.occupied)
            lasting = tenure.lasting(lengths) if only_moves else lengths
            if saving(self._accountant, start, planned, forecast, lasting) <= 0:
                planned = start
        chosen = hedge.choose(now, planned)
        if chosen == now:
            return Decision(now)
        return Decision(chosen, saving(self._accountant, now, chosen, forecast, lengths))
