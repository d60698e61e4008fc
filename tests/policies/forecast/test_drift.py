from itertools import pairwise

import numpy as np
import pytest

from policies.forecast.drift import LEADS, Drift
from policies.model.substrate import Link, Substrate


def drift_on_a_line(size):
    nodes = [f"n{i:03}" for i in range(size)]
    return Drift(Substrate(nodes, [Link(a, b, 1, 1) for a, b in pairwise(nodes)]), 8)


def test_learns_from_counts_alone_which_way_users_travel():
    drift = drift_on_a_line(12)
    drift.focus(np.ones(12))
    for index in range(601):
        drift.add(np.bincount((index + np.array([0, 2, 7])) % 12, minlength=12))
    # The users are now at 0, 2 and 7.
    for lead, expected in zip(LEADS[:2], drift.expected[0], strict=False):
        assert set(np.argsort(expected)[-3:]) == {lead, 2 + lead, 7 + lead}


def test_every_request_is_expected_somewhere_on_a_network_larger_than_the_hubs():
    drift, random = drift_on_a_line(300), np.random.default_rng(1)
    for _ in range(20):
        demand = random.poisson(0.1, 300)
        drift.focus(demand.astype(float))
        drift.add(demand)
        assert drift.expected[0].sum(axis=1) == pytest.approx([demand.sum()] * len(LEADS))


def test_an_expectation_stays_with_its_access_point_when_the_hubs_change():
    drift, usual = drift_on_a_line(300), np.zeros(300)
    usual[200:] = 1
    drift.focus(usual)
    drift.add(np.bincount([250], minlength=300))
    usual[200:240] = 0
    drift.focus(usual)
    assert drift.hubs[drift.expected[0, 0].argmax()] == 250
