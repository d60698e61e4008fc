"""Learns how users move between access points, from the counts alone.

Each request is credited to the last round's requests that could have led to it, in proportion to how likely
each such move is thought to be. This is expectation-maximisation for a Markov chain, one round at a time.
"""

import numpy as np

from policies.model.problem import Demand
from policies.model.substrate import Floats, Ints, Substrate

LEADS = 1, 3, 10
"""The numbers of rounds for which the last round's requests are moved on."""

_HUBS = 96
_FADE = 1 - 1 / 1024
# Until moves have been seen, a user stays, goes nearby or turns up anywhere, and prefers busy places.
_STAYS, _NEARBY, _ANYWHERE = 0.5, 0.4, 0.1
_REACH = 0.1  # of the mean latency between two requests
_ASSUMED_REQUESTS = 6  # the weight of that guess, at each access point


class Drift:
    def __init__(self, substrate: Substrate, rounds_kept: int) -> None:
        self._latency_ms = substrate.latency_ms
        points = len(self._latency_ms)
        self.hubs: Ints = np.arange(min(points, _HUBS))
        """The busiest access points. Only moves to these are learnt, so a large network costs little."""
        self.expected = np.zeros((rounds_kept, len(LEADS), len(self.hubs)))
        """By rounds ago, lead and hub: the requests that were expected then."""
        self._seen, self._assumed = np.zeros((2, points, len(self.hubs)))
        self._last = np.zeros(points)

    def focus(self, usual: Floats) -> None:
        """Chooses the hubs, and what to assume, for this usual demand."""
        hubs = np.sort(np.argsort(-usual, kind="stable")[:_HUBS])
        kept = self.hubs[:, None] == hubs
        self.hubs, self._seen, self.expected = hubs, self._seen @ kept, self.expected @ kept
        busy = _shares(usual[hubs] + usual.mean() / 10 + 1e-9)
        latency_ms = self._latency_ms[:, self._latency_ms[hubs].argmin(axis=1)]
        reach_ms = _REACH * (busy @ latency_ms[hubs] @ busy) + 1e-9
        pull = np.exp((latency_ms.min(axis=1, keepdims=True) - latency_ms) / reach_ms) * np.sqrt(busy)
        stays = np.arange(len(usual))[:, None] == hubs
        self._assumed = _ASSUMED_REQUESTS * (_STAYS * stays + _NEARBY * _shares(pull) + _ANYWHERE * busy)

    def add(self, demand: Demand) -> None:
        origins = np.flatnonzero(self._last)
        moves = self._last[origins, None] * self._chances(origins)
        self._seen *= _FADE
        self._seen[origins] += moves * demand[self.hubs] / (moves.sum(axis=0) + 1e-9)
        self._last = demand.astype(float)

        origins, onward = np.flatnonzero(demand), self._chances(self.hubs)
        ahead = [demand[origins] @ self._chances(origins)]
        while len(ahead) < LEADS[-1]:
            ahead.append(ahead[-1] @ onward)
        self.expected[1:] = self.expected[:-1]
        self.expected[0] = [ahead[lead - 1] for lead in LEADS]

    def _chances(self, origins: Ints) -> Floats:
        """By origin and hub, the chance that a user goes there in a round."""
        return _shares(self._seen[origins] + self._assumed[origins])


def _shares(weights: Floats) -> Floats:
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares
