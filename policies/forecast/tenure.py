"""What the servers' own past says of the surprises that a forecast of mean demand leaves out."""

import numpy as np

from policies.model.problem import Configuration, Problem
from policies.model.substrate import Floats

_FADE = 1 - 1 / 1024
# A move's gain counts for this long: some rounds, and a share of the time that a server has tended to stay.
_LEAST_ROUNDS = 10
_STAY_SHARE = 0.2


class Tenure:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._idle_rounds: dict[str, int] = {}
        self._server_rounds = self._departures = 0.0

    def add(self, served: Configuration) -> None:
        idle = self._idle_rounds
        self._server_rounds = _FADE * self._server_rounds + len(served.active)
        self._departures = _FADE * self._departures + len(idle.keys() - served.occupied)
        self._idle_rounds = dict.fromkeys(served.active, 0) | {s: idle.get(s, 0) + 1 for s in served.inactive}

    def lasting(self, lengths: Floats) -> Floats:
        """The steps' lengths, each cut by the chance that a server moved now will have moved on by then."""
        rounds = _LEAST_ROUNDS + _STAY_SHARE * self._server_rounds / (self._departures + 1)
        edges = np.append(0, lengths.cumsum())
        cut: Floats = -rounds * np.diff(np.exp(-edges / rounds))
        return cut

    def worth(self) -> dict[str, float]:
        """By site, what its server would spare if one were wanted elsewhere, less its cost while idle."""
        costs, idle = self._problem.costs, self._idle_rounds
        may_park = sum(map(bool, idle.values())) < self._problem.queue_size
        return {
            site: max(0, costs.creation - costs.migration - costs.inactive * rounds)
            for site, rounds in idle.items()
            if rounds or may_park
        }
