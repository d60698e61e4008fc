"""Keeps the total cost near that of OnTh, whatever the forecast says.

The exposure is the cost so far, plus the price of changing to OnTh's configuration, less (1 + MARGIN) times
OnTh's cost so far. A plan is followed only if the exposure stays within the allowance. Following OnTh never
raises the exposure, so it passes the allowance by no more than what a single round lost against OnTh.
"""

import numpy as np

from policies.forecast.steps import lengths_within
from policies.model.accountant import Accountant
from policies.model.actions import actions_between
from policies.model.placement import Placement
from policies.model.policy import Observation
from policies.model.problem import Configuration, Problem
from policies.model.substrate import Floats
from policies.paper.online import OnTh
from policies.search.epoch import Epoch
from policies.search.neighbours import additions

MARGIN = 0.02
# The run can be counted on to last up to this round, or for as long again as it has outlasted that.
_LOAN_ROUNDS = 50


class Hedge:
    def __init__(self, problem: Problem) -> None:
        self.onth = Placement(problem, OnTh(problem))
        """OnTh's run on the same demand, on paper."""
        self._problem = problem
        self._accountant = Accountant(problem)
        self._following = False
        self._chosen = problem.start
        self._spent = 0.0
        # Enough to build every server before OnTh has built any.
        self._allowance = min(problem.max_servers, len(problem.substrate.sites)) * problem.costs.creation

    def observe(self, seen: Observation) -> None:
        if seen.configuration != self._chosen:
            # An operator's change would have happened to OnTh too.
            self.onth.configuration = seen.configuration
        self.onth.barred = seen.barred
        self.onth.decide(self.onth.close(seen.demand))
        self._spent += seen.cost.total

    def affordable_servers(self, now: Configuration, forecast: Floats) -> int:
        """As many as OnTh runs, or as the lead over it pays for: the run may end before one pays back."""
        problem, owned = self._problem, len(now.occupied)
        funds = (1 + MARGIN) * self.onth.total.total - self._spent
        if max(0, funds) >= (problem.max_servers - owned) * problem.costs.creation:
            return problem.max_servers
        bought = int(max(0, funds + self._loan(now, forecast)) / problem.costs.creation)
        return min(problem.max_servers, max(owned + bought, len(self.onth.configuration.active)))

    def _loan(self, now: Configuration, forecast: Floats) -> float:
        """What the lead should grow by, with one more server, while the run can be counted on to last."""
        problem, accountant, safe = self._problem, self._accountant, self.onth.configuration
        lengths = lengths_within(max(1, abs(_LOAN_ROUNDS - self.onth.round)))[: len(forecast)]
        demand = np.average(forecast[: len(lengths)], axis=0, weights=lengths)
        access = additions(problem, now.active, Epoch.of(problem, [demand]))
        access.add[problem.substrate.columns(self.onth.barred)] = np.inf
        gain = access.stay - access.add[access.least("add", access.add)] - problem.costs.active
        ahead = accountant.access(safe.active, demand) + accountant.running(safe)
        ahead -= access.stay + accountant.running(now)
        return float(lengths.sum() * (max(0, gain) + max(0, ahead)))

    def choose(self, now: Configuration, planned: Configuration) -> Configuration:
        """The planned configuration if the allowance covers it, else OnTh's."""
        safe = self.onth.configuration
        exposure = self._spent + self._move(now, planned) + self._move(planned, safe)
        exposure -= (1 + MARGIN) * self.onth.total.total
        # Waiting for half the allowance to come back stops it from changing sides every few rounds.
        self._following = exposure > self._allowance / (2 if self._following else 1)
        self._chosen = safe if self._following else planned
        return self._chosen

    def _move(self, before: Configuration, after: Configuration) -> float:
        return self._accountant.move(actions_between(self._problem, before, after)).total
