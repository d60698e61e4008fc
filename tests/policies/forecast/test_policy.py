import gc
import sys
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.forecast.hedge import MARGIN, Hedge
from policies.forecast.outlook import NOWHERE, Outlook
from policies.forecast.planner import Planner
from policies.forecast.policy import Forecast
from policies.forecast.predictor import Predictor
from policies.forecast.recent import ROUNDS_KEPT
from policies.forecast.steps import EDGES
from policies.forecast.tenure import Tenure
from policies.model.accountant import Accountant
from policies.model.placement import Placement, play
from policies.model.policy import Observation
from policies.model.problem import Configuration, Costs, Problem, linear_load, quadratic_load
from policies.model.substrate import Link, Substrate
from policies.paper.online import OnTh


def own_load(requests, strength):
    return 3 + requests**1.5 / strength


LOADS = [linear_load, quadratic_load, own_load]


def line(size, latency_ms=10, **options):
    nodes = [f"n{i:02}" for i in range(size)]
    return Substrate(nodes, [Link(a, b, latency_ms, 1) for a, b in pairwise(nodes)], **options)


def visits(size, nodes, dwell, rounds, requests=10):
    demand = np.zeros((rounds, size), np.int64)
    index = np.arange(rounds)
    demand[index, np.array(nodes)[index // dwell % len(nodes)]] = requests
    return demand


def run(problem, demand, policy=Forecast):
    return list(play(problem, policy(problem), demand))


def total(rounds):
    return sum(closed.cost.total for closed in rounds)


def kinds(rounds):
    return {action.kind for closed in rounds for action in closed.actions}


@pytest.mark.parametrize("load", LOADS)
def test_the_outlook_agrees_with_the_accountant(load):
    problem = Problem(line(9, strengths={"n02": 4, "n05": 0.5}), Costs(load=load))
    forecast = np.random.default_rng(1).integers(5, size=(3, 9))
    columns = np.array([0, 2, 3, 4, 5, 8])
    serving = np.array([[0, 3, 5], [NOWHERE, 4, 1], [NOWHERE, 2, NOWHERE]])
    found = Outlook(problem, forecast.astype(float), columns).alternatives(serving)
    for step, server, site in product(range(3), range(3), range(NOWHERE, 6)):
        others = set(np.delete(serving[step], server)) - {NOWHERE}
        if site not in others:
            active = frozenset(problem.substrate.sites[columns[i]] for i in (others | {site}) - {NOWHERE})
            expected = Accountant(problem).access(active, forecast[step]) if active else np.inf
            assert found[step, server, site] == pytest.approx(expected)


@pytest.mark.parametrize("size", [9, 60])
def test_moves_ahead_of_a_recurring_peak(size):
    rounds = run(Problem(line(size), max_servers=1), visits(size, [0, size - 1, 3], 5, 75))
    assert [closed.cost.access for closed in rounds[45:]] == [10] * 30


def test_parks_a_server_that_will_be_wanted_again():
    problem = Problem(line(5), Costs(migration=400, creation=100, active=20))
    late = run(problem, visits(5, [0, 4], 10, 100))[60:]
    assert kinds(late) == {"activate", "deactivate"}
    assert {closed.cost.access for closed in late} == {10}


def test_makes_several_moves_at_once_and_then_rests():
    rounds = run(Problem(line(9)), np.tile([20, 0, 0, 20, 0, 0, 0, 0, 20], (30, 1)))
    assert rounds[1].configuration == Configuration(["n00", "n03", "n08"])
    assert not kinds(rounds[2:])


def test_the_expected_saving_is_what_a_right_forecast_saves():
    problem = Problem(line(5), max_servers=1)
    # After one round of 20 requests the horizon is 15 rounds.
    rounds = run(problem, visits(5, [0], 1, 16, requests=20))
    assert rounds[1].expected_saving == pytest.approx(15 * rounds[0].cost.total - total(rounds[1:]))
    assert rounds[2].expected_saving is None


def test_a_move_is_priced_by_its_path():
    # The last link is so slow that crossing it costs more than it could save.
    links = [Link("a", "b", 1, 100), Link("b", "c", 30, 100), Link("c", "d", 1, 0.001)]
    substrate = Substrate("abcd", links, sites="acd")
    demand = visits(4, [0, 3], 10, 60)

    def visited(price):
        problem = Problem(substrate, Costs(creation=1e6, migration_at_1_mbps=price), max_servers=1)
        return {site for closed in run(problem, demand) for site in closed.configuration.active}

    assert "d" in visited(0)
    assert visited(10) == {"a", "c"}


def test_quadratic_load_spreads_the_requests():
    demand = np.full((20, 4), 10)
    servers = [
        len(run(Problem(line(4, 0.01), Costs(load=load)), demand)[-1].configuration.active)
        for load in LOADS[:2]
    ]
    assert servers == [1, 4]


def test_plans_from_where_an_operator_put_the_servers():
    problem = Problem(line(5, 0.01))
    placement = Placement(problem, Forecast(problem))
    for index, requests in enumerate(visits(5, [2], 1, 12, requests=1)):
        if index == 5:
            placement.configuration = Configuration(["n04"])
        placement.decide(placement.close(requests))
    assert placement.configuration == Configuration(["n04"])


def test_the_hedge_bounds_the_cost_of_a_forecast_that_is_always_wrong(monkeypatch):
    honest = Predictor.forecast
    monkeypatch.setattr(Predictor, "forecast", lambda self: honest(self)[:, ::-1])
    problem, demand = Problem(line(9), max_servers=2), visits(9, [0, 1], 25, 200, requests=3)
    ours, onth = (np.array([r.cost.total for r in run(problem, demand, p)]) for p in (Forecast, OnTh))
    one_round = 3 * 80
    bound = (1 + MARGIN) * onth.cumsum() + 2 * problem.costs.creation + one_round
    assert (ours.cumsum() <= bound).all()

    monkeypatch.setattr("policies.forecast.hedge.MARGIN", 1e6)
    assert total(run(problem, demand)) > 5 * bound[-1]


def test_a_replay_decides_the_same():
    problem = Problem(line(40, 3), Costs(load=quadratic_load))
    demand = visits(40, [1, 30, 17], 4, 30) + np.random.default_rng(1).poisson(0.2, (30, 40))
    first, again = ([(r.configuration, r.expected_saving) for r in run(problem, demand)] for _ in range(2))
    assert first == again
    assert len(set(first)) > 3


@given(
    size=st.sampled_from([1, 2, 6, 40]),
    costs=st.builds(
        Costs,
        migration=st.sampled_from([0, 5, 400]),
        creation=st.sampled_from([0, 40, 400]),
        active=st.sampled_from([0, 2.5, 50]),
        inactive=st.sampled_from([0, 0.5, 5]),
        load=st.sampled_from(LOADS),
        migration_per_ms=st.sampled_from([0, 1]),
    ),
    max_servers=st.integers(1, 5),
    queue_size=st.integers(0, 2),
    seed=st.integers(0, 1000),
)
def test_every_decision_is_allowed(size, costs, max_servers, queue_size, seed):
    random = np.random.default_rng(seed)
    problem = Problem(line(size), costs, max_servers, queue_size)
    sites, policy, now = problem.substrate.sites, Forecast(problem), problem.start
    barred = frozenset()
    for index in range(14):
        demand = random.poisson(8, size) * (random.random(size) < 0.3) * (index % 7 > 0)
        if random.random() < 0.2:
            barred = frozenset(site for site in sites if random.random() < 0.5)
        if random.random() < 0.1:
            first, *others = random.permutation(sites)[:max_servers].tolist()
            now = Configuration([first], others[:queue_size])
        decision = policy.decide(
            Observation(index, demand, now, Accountant(problem).round([], now, demand), barred)
        )
        chosen = decision.configuration
        assert problem.objection(chosen) is None
        assert len(chosen.inactive) <= queue_size
        assert len(barred) == size or not chosen.occupied & barred
        assert chosen == now or np.isfinite(decision.expected_saving)
        now = chosen


def held_bytes(root):
    seen, waiting, size = set(), [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type) and not hasattr(item, "__globals__"):
            seen.add(id(item))
            size += sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return size


def test_memory_does_not_grow_with_the_run():
    problem = Problem(line(3), max_servers=1)
    policy, sizes = Forecast(problem), []
    for closed in play(problem, policy, visits(3, [0, 2], 10, ROUNDS_KEPT + 501)):
        if closed.index in (ROUNDS_KEPT // 2, ROUNDS_KEPT + 500):
            sizes.append(held_bytes(policy))
    assert sizes[1] < sizes[0] + 4096


def test_a_few_first_requests_move_no_server():
    assert not kinds(run(Problem(line(9, 1)), visits(9, [0, 8, 1, 7], 1, 5, requests=2)))


def test_a_short_run_buys_no_server_that_it_would_not_pay_back():
    # A second server gains about 8 a round and costs 400.
    problem, demand = Problem(line(3, 5)), np.tile([1, 0, 1], (60, 1))
    assert total(run(problem, demand)) <= 1.05 * total(run(problem, demand, OnTh))
    assert len(run(problem, np.tile(demand, (4, 1)))[-1].configuration.active) == 2


def test_keeps_an_idle_server_until_waiting_has_cost_what_it_would_spare():
    problem = Problem(line(5), Costs(migration=10, creation=100, active=5, inactive=1))
    tenure, now = Tenure(problem), Configuration(["n00"], ["n04"])
    forecast, lengths = np.array([[10.0, 0, 0, 0, 0]]), np.array([20.0])
    kept = 0
    while now.inactive:
        tenure.add(now)
        now = Planner(problem).first_step(now, forecast, lengths, frozenset(), 2, tenure.worth())
        kept += 1
    # Its rounds so far and those of the horizon then cost more than a creation less a migration.
    assert kept == 71


def test_an_unknown_version_is_refused():
    with pytest.raises(ValueError, match=r"version must be 0\.1"):
        Forecast(Problem(line(2)), version=2)


def affordable(problem, requests, rounds):
    """After each round of OnTh's own run, so that only the margin and the loan can pay for a server."""
    hedge, forecast = Hedge(problem), np.tile(requests, (len(EDGES) - 1, 1))
    for closed in run(problem, np.tile(requests, (rounds, 1)), OnTh):
        hedge.observe(Observation(closed.index, closed.demand, closed.configuration, closed.cost))
        yield hedge.affordable_servers(closed.configuration, forecast) - len(closed.configuration.occupied)


def test_lends_for_a_server_as_soon_as_the_run_can_be_counted_on_to_repay_it():
    # A second server spares 10 a round and runs for 2.5. A round costs 14.5.
    spare = list(affordable(Problem(line(2)), [1, 1], 200))
    repaid = next(t for t in range(51, 200) if 7.5 * (t - 50) + MARGIN * 14.5 * t >= 400)
    assert spare.index(1) + 1 == repaid


def test_lends_nothing_for_a_server_that_would_gain_nothing():
    assert not any(affordable(Problem(line(3, 5)), [0, 1, 0], 300))
