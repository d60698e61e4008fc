"""Which server serves a request.

    nearest    the active one with the least latency + 1/strength, ties to name order: `Routing`
    balanced   a round's requests are shared so that latency plus load is least: `share`, `Balanced`

`routing_for` applies a problem's rule to one set of servers. The searches compare many sets at once, and
build on the parts of the nearest rule at the end of this file, or on the prices of a `Sharing`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from policies.model.load import convex
from policies.model.problem import Demand, LoadFunction, Problem, linear_load
from policies.model.substrate import TIE, Floats, Ints, Substrate
from policies.model.transport import least_cost_flow, server_prices

_Index = Ints | list[int] | slice
_CELLS_KEPT = 4_000_000
_CELLS_AN_ENTRY = 200  # what the objects around a sharing's arrays weigh


def routing_for(problem: Problem, active: Iterable[str]) -> "Routing":
    return Balanced(problem, active) if problem.shares_by_load else Routing(problem.substrate, active)


class Routing:
    """Where the nearest rule sends requests while these servers are active, numbered in name order."""

    def __init__(self, substrate: Substrate, active: Iterable[str]) -> None:
        self.columns = np.array(substrate.columns(active), np.intp)
        """By server, its site's column in `Substrate.latency_ms`."""
        self._server = cheapest(Prices(substrate)[:, self.columns])
        self.assigned: Ints = self.columns[self._server]
        """By access point, the column of the site that serves a lone request."""
        self._latency_ms = substrate.latency_ms[np.arange(len(self.assigned)), self.assigned]

    def split(self, demand: Demand) -> Floats:
        """By access point and server, how many of a round's requests go there. Whole if `demand` is."""
        return _all_to(self._server, demand, len(self.columns))

    def next_server(self, demand: Demand) -> Ints:
        """By access point, the server for one more request. This is where one without demand is sent."""
        return self._server

    def requests(self, demand: Demand | Floats) -> Floats:
        """By server, how many of a round's requests it gets."""
        return np.bincount(self._server, weights=demand, minlength=len(self.columns)).astype(float)

    def total_latency_ms(self, demand: Demand | Floats) -> float:
        """One way, summed over a round's requests."""
        return float(self._latency_ms @ demand)


class Balanced(Routing):
    """The same questions under the balanced rule. Asking about a round again does not solve it again."""

    def __init__(self, problem: Problem, active: Iterable[str]) -> None:
        super().__init__(problem.substrate, active)
        self._problem = problem

    def split(self, demand: Demand) -> Floats:
        split = np.zeros((len(demand), len(self.columns)))
        split[demand != 0] = sharing(self._problem, self.columns, demand).flow
        return split

    def next_server(self, demand: Demand) -> Ints:
        substrate, load = self._problem.substrate, convex(self._problem.costs.load)
        added = load.marginal(self.requests(demand) + 1, substrate.strength[self.columns])
        return cheapest(substrate.latency_ms[:, self.columns] + added)

    def requests(self, demand: Demand | Floats) -> Floats:
        return sharing(self._problem, self.columns, demand).served

    def total_latency_ms(self, demand: Demand | Floats) -> float:
        return sharing(self._problem, self.columns, demand).total_latency_ms


def share(latency_ms: Floats, strength: Floats, load: LoadFunction, demand: Demand | Floats) -> Floats:
    """The balanced rule on any table: by origin and server, the requests for which latency + load is least.

    They are whole if `demand` is. Where the nearest rule is among the best, it is the answer. A latency is
    infinite between parts of a network that has split; an origin that reaches no server gets the first.
    Raises Unsupported if the load is not convex as far as the demand goes.
    """
    flow = _all_to(cheapest(latency_ms + 1 / strength), demand, len(strength))
    if load is linear_load:
        return flow
    reached, curve = np.isfinite(latency_ms), convex(load)
    for servers in reached[:1] if reached.all() else np.unique(reached, axis=0):
        origins = np.flatnonzero((reached == servers).all(axis=1) & (demand != 0))
        if len(origins) and servers.sum() > 1:
            part = origins[:, None], servers.nonzero()[0]
            requests, own = demand[origins].astype(float), strength[servers]
            curve.check(own, requests.sum())
            least, greatest = server_prices(latency_ms[part], flow[part], own, curve)
            if (least - greatest).max() > TIE + curve.rounding(flow[part].sum(axis=0), own).max():
                flow[part] = least_cost_flow(latency_ms[part], requests, own, curve)
    return flow


@dataclass(frozen=True)
class Sharing:
    """One round under the balanced rule. Rows are the access points that ask, and columns the servers."""

    latency_ms: Floats
    strength: Floats
    load: LoadFunction
    flow: Floats

    @property
    def served(self) -> Floats:
        served: Floats = self.flow.sum(axis=0)
        return served

    @cached_property
    def total_latency_ms(self) -> float:
        used = self.flow > 0
        return float(self.latency_ms[used] @ self.flow[used])

    @cached_property
    def cost(self) -> float:
        return self.total_latency_ms + float(convex(self.load).cost(self.served, self.strength).sum())

    @cached_property
    def prices(self) -> Floats:
        """By server, a price for its load at which every request is at its least latency + price."""
        if not len(self.flow):
            return np.zeros(len(self.strength))
        least, greatest = server_prices(self.latency_ms, self.flow, self.strength, convex(self.load))
        # Midway bounds other sets best, unless the next request would meet a vast price for overload.
        room = greatest - least
        prices: Floats = least + room * min(0.5, (1 + abs(self.cost)) / max(room.max(), TIE))
        return prices


class _Solved(dict[tuple[object, ...], Sharing]):
    cells = 0


_SOLVED: WeakKeyDictionary[Substrate, _Solved] = WeakKeyDictionary()


def sharing(problem: Problem, columns: Ints | Iterable[int], demand: Demand | Floats) -> Sharing:
    """A round on the servers at these sorted columns. Demand repeats and searches overlap, so it is kept."""
    substrate, load = problem.substrate, problem.costs.load
    servers, origins = np.fromiter(columns, np.intp), np.flatnonzero(demand)
    requests = demand[origins].astype(float)
    solved = _SOLVED.setdefault(substrate, _Solved())
    key = load, servers.tobytes(), origins.tobytes(), requests.tobytes()
    if (found := solved.get(key)) is None:
        latency_ms, strength = substrate.latency_ms[origins[:, None], servers], substrate.strength[servers]
        found = Sharing(latency_ms, strength, load, share(latency_ms, strength, load, requests))
        if solved.cells > _CELLS_KEPT:
            solved.clear()
            solved.cells = 0
        solved[key] = found
        solved.cells += 2 * (latency_ms.size + len(origins)) + _CELLS_AN_ENTRY
    return found


def _all_to(server: Ints, demand: Demand | Floats, servers: int) -> Floats:
    flow = np.zeros((len(server), servers))
    flow[np.arange(len(server)), server] = demand
    return flow


class Prices:
    """What a request weighs sites by: its latency plus its own linear load. Index it like `latency_ms`."""

    def __init__(self, substrate: Substrate, allowed: NDArray[np.bool_] | None = None) -> None:
        self._latency_ms = substrate.latency_ms
        self.load: Floats = 1 / substrate.strength
        """By site. It is infinite where the site is not `allowed`."""
        if allowed is not None:
            self.load[~allowed] = np.inf

    def __getitem__(self, at: tuple[_Index, _Index]) -> Floats:
        latency_ms = self._latency_ms[at]
        # Indexing by an array has made a copy, and a search cannot afford a second.
        spare = None if np.may_share_memory(latency_ms, self._latency_ms) else latency_ms
        return self.of(latency_ms, at[1], spare)

    def of(self, latency_ms: Floats, columns: _Index, out: Floats | None = None) -> Floats:
        """The same, for latencies to these sites that the caller has looked up already."""
        price: Floats = np.add(latency_ms, self.load[columns], out=out)
        return price


def cheapest(price: Floats) -> Ints:
    """The server that a request goes to, given prices whose last axis is the servers in name order."""
    first: Ints = (price <= price.min(axis=-1, keepdims=True) + TIE).argmax(axis=-1)
    return first


def takes_over(price: Floats, columns: Ints, present_price: Floats, present: Ints) -> NDArray[np.bool_]:
    """By origin and site: whether a new server there takes the origin from the site at column `present`."""
    margin = np.where(columns < present[:, None], TIE, -TIE)
    return price < present_price[:, None] + margin


def without_ties(price: Floats) -> Floats:
    """Prices by origin and site, nudged so that a plain comparison sends ties to name order too."""
    return price + TIE * np.arange(price.shape[1])
