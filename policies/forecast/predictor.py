"""Forecasts each access point's demand for each step.

A step's forecast is a weighted mean of the `trends`. Where demand has a period, that is mixed with what the
earlier days say, and the result with what the earlier weeks say. All weights are those that would have
forecast the step best.
"""

from collections import deque
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from policies.forecast import cycle, gauge, trends
from policies.forecast.change import last_change
from policies.forecast.cycle import Cycle
from policies.forecast.drift import LEADS, Drift
from policies.forecast.period import Period
from policies.forecast.recent import Recent
from policies.forecast.steps import EDGES
from policies.forecast.trends import USUAL
from policies.model.problem import Demand
from policies.model.substrate import Floats, Ints, Substrate

_STEPS = len(EDGES) - 1
_DAYS = 1, 7
_ROUNDS_FITTED = 512
_ROUNDS_AT_ONCE = 64
_REFIT_ROUNDS = 32
# A large network leaves less of a decision's time for fitting, so fewer of those rounds are replayed.
_CELLS_FITTED = 200_000
# The sites' gains are few and move together, so only the near steps have the evidence to be judged by them.
_GAINS_ROUNDS = 8


class Predictor:
    def __init__(self, substrate: Substrate) -> None:
        # Asking for the latency table builds it now, so that no decision waits for it.
        points = len(substrate.latency_ms)
        self._substrate, self._recent = substrate, Recent(points + 1)
        self._bucket = np.arange(points) % gauge.BUCKETS
        self._even = np.append(np.full(points, 1 / points), 1)
        self._buckets, self._period = Recent(min(points, gauge.BUCKETS)), Period(min(points, gauge.BUCKETS))
        self._changes = deque([0], maxlen=_ROUNDS_FITTED + 1)
        self._drift = Drift(substrate, _ROUNDS_FITTED + 1)
        self._weights = np.zeros((_STEPS, trends.COUNT))
        self._cycle_weights = np.zeros((len(_DAYS), _STEPS, 1 + cycle.COUNT))
        self._next_fit = 1
        self._fitted: list[int] = []

    @property
    def rounds(self) -> int:
        return self._recent.rounds

    @property
    def periods(self) -> list[int]:
        """The period and its week, as far as they have begun to repeat."""
        period, kept = self._period.rounds, self.rounds - self._recent.oldest
        return [days * period for days in _DAYS if days * period < kept] if period else []

    def add(self, demand: Demand, active: frozenset[str]) -> None:
        """`active` served the round. Errors count by what they would mean for a change from there."""
        bucketed = np.bincount(self._bucket, weights=demand).astype(float)
        self._recent.add(np.append(demand, demand.sum()).astype(float))
        self._buckets.add(bucketed)
        self._period.add(bucketed)
        self._changes.append(last_change(self._buckets, self._changes[-1]))
        periods = self.periods
        # A period that is only corrected keeps its weights.
        known = all(any(abs(period - old) <= old / 10 for old in self._fitted) for period in periods)
        refit = self.rounds >= self._next_fit or not known or len(periods) > len(self._fitted)
        usual = self._recent.means(self.rounds, trends.SPANS[-1:])[0, :-1]
        if refit:
            self._drift.focus(usual)
        self._drift.add(demand)
        if refit:
            self._fit(usual, active)
            young = self.rounds - max(periods, default=0)
            self._fitted, self._next_fit = periods, self.rounds + min(1 + young // 8, _REFIT_ROUNDS)

    def forecast(self) -> Floats:
        """Requests a round: a row per step and a column per access point."""
        now = np.array([self.rounds])
        drifted = np.zeros((1, len(LEADS), len(self._even)))
        drifted[..., self._drift.hubs] = self._drift.expected[0]
        drifted[..., -1] = drifted.sum(axis=-1)
        forecast: Floats = self._weights @ self._trends(self._recent, now, drifted, self._even)[0]
        for period, weights in zip(self.periods, self._cycle_weights, strict=False):
            cyclic = Cycle(self._recent, period, now).forecasts(np.zeros(_STEPS, int), EDGES[:-1], EDGES[1:])
            forecast = (weights[:, None] @ np.concatenate([forecast[:, None], cyclic], axis=1))[:, 0]
        return forecast[:, :-1].clip(0)

    def _trends(self, recent: Recent, origins: Ints, drifted: Floats, even: Floats) -> Floats:
        changes = np.array([self._changes[origin - self.rounds - 1] for origin in origins])
        return trends.trends(recent, origins, changes, drifted, even)

    def _fit(self, usual: Floats, active: frozenset[str]) -> None:
        """Replays the forecasts that could have been made lately against what followed them."""
        gains = gauge.gains(self._substrate, usual, active)
        sums = np.column_stack([gains, gauge.counts(len(usual)), np.ones(len(usual))])
        recent = self._recent.through(np.pad(sums, ((0, 1), (0, 0))))
        origins = np.arange(self.rounds, max(0, self.rounds - _ROUNDS_FITTED - 1), -1)
        drifted = self._drift.expected[: len(origins)] @ sums[self._drift.hubs]
        plain = self._trends(recent, origins, drifted, sums.mean(axis=0))
        repeating = [origins[origins - recent.oldest > period] for period in self.periods]
        cycles = [Cycle(recent, *each, tabulate=True) for each in zip(self.periods, repeating, strict=True)]
        thinning = 1 + 2 * (len(usual) * len(origins) // _CELLS_FITTED)  # odd, as most periods are even
        scale = np.append(np.ones(sums.shape[1] - 1), 0)

        for step, (start, end) in enumerate(pairwise(EDGES)):
            # Forecasts whose steps overlap are not independent evidence.
            chosen = slice(end, None, max(thinning, (end - start) // 2))
            ago = np.arange(len(origins))[chosen]
            actual = recent.means(origins[ago] + end, np.array([end - start]))
            scale[: gains.shape[1]] = np.sqrt(_GAINS_ROUNDS / end)
            # Later forecasts count for more: they had a history more like today's.
            importance = np.sqrt(len(origins) - ago)[:, None] * scale

            nearer = self._weights[step - 1] if step else np.eye(trends.COUNT)[USUAL]
            assumed = _faded(nearer, slice(USUAL), USUAL)
            found = _learnt(plain[chosen], actual, importance, assumed, _trust(len(origins) - end, end))
            self._weights[step] = _no_fresher(found, nearer) if step else found
            forecast = self._weights[step] @ plain[chosen]
            for each, past, weights in zip(cycles, repeating, self._cycle_weights, strict=False):
                which = ago[ago < len(past)]
                known = slice(len(which))
                simple = np.concatenate([forecast[known, None], each.forecasts(which, start, end)], axis=1)
                nearer = weights[step - 1] if step else np.eye(weights.shape[1])[0]
                assumed = _faded(nearer, slice(1 + cycle.LASTING, None), 1)
                trust = _trust(len(past) - end, end if step else 0)
                weights[step] = _learnt(simple, actual[known], importance[known], assumed, trust)
                forecast = weights[step] @ simple


def _trust(forecasts: int, lead: int) -> float:
    return forecasts / (forecasts + lead) if forecasts > 0 else 0


def _learnt(simple: Floats, actual: Floats, importance: Floats, assumed: Floats, trust: float) -> Floats:
    """From the assumed weights towards those of least squared error that are not negative and sum to 1."""
    if not trust:
        return assumed
    gram = np.zeros((len(assumed), len(assumed)))
    for first in range(0, len(actual), _ROUNDS_AT_ONCE):
        part = slice(first, first + _ROUNDS_AT_ONCE)
        errors = simple[part] - actual[part, None]
        errors *= importance[part, None]
        gram += (errors @ errors.swapaxes(1, 2)).sum(axis=0)
    # The ridge settles ties for the assumed weights. The 100s are a heavy equation: that they sum to 1.
    ridge = 1e-7
    lower = np.linalg.cholesky(gram / (gram.max() + 1e-9) + ridge * np.eye(len(gram)) + 100)
    best: Floats = nnls(lower.T, np.linalg.solve(lower, ridge * assumed + 100), maxiter=1000)[0]
    return assumed + trust * (best / float(best.sum()) - assumed)


def _faded(weights: Floats, recent: slice, lasting: int) -> Floats:
    """What to assume of a step until there is evidence: recent demand says less than for the step before."""
    further = weights.copy()
    further[recent] /= 2
    further[lasting] += further[recent].sum()
    return further


def _no_fresher(weights: Floats, nearer: Floats) -> Floats:
    """A step leans on the latest rounds no more than the step before. Chance there would move servers."""
    capped = weights.copy()
    capped[:USUAL] = np.diff(np.minimum(weights[:USUAL].cumsum(), nearer[:USUAL].cumsum()), prepend=0)
    capped[USUAL] += 1 - capped.sum()
    return capped
