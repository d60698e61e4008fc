"""From a network as it was read to the substrate that a scenario asks for."""

import copy
from collections.abc import Iterable
from dataclasses import replace

from flexplace.errors import InputError
from flexplace.parsing import limits
from flexplace.parsing.document import KeyPath
from flexplace.parsing.names import Names, some
from flexplace.scenario.settings import Scenario
from flexplace.topology.draft import Refusal
from flexplace.topology.generators import random_bandwidths
from flexplace.topology.graph import Edge, Topology
from flexplace.topology.sources import any_size, topology_of
from policies.model.substrate import Link, Substrate


def completed_topology(scenario: Scenario, refusal: Refusal = any_size) -> Topology:
    """The network with the scenario's settings applied: each link has a latency and a bandwidth."""
    if scenario.network_seed is not None:
        scenario = scenario.model_copy(update={"seed": scenario.network_seed})
    topology, settings = topology_of(scenario, refusal), scenario.topology
    own = _link_settings(scenario, topology)
    links, notes = [], list(topology.notes)
    without_latency, without_bandwidth = [], 0
    drawn = random_bandwidths(len(topology.links), scenario.seed)
    for link, random_mbps in zip(topology.links, drawn, strict=True):
        given = dict(vars(link))
        given["bandwidth_mbps"] = settings.bandwidth_mbps or link.bandwidth_mbps
        given |= own.get(frozenset((link.a, link.b)), {})
        if given["latency_ms"] is None:
            without_latency.append(f"{link.a} - {link.b}")
            given["latency_ms"] = settings.default_latency_ms
        if given["bandwidth_mbps"] is None:
            without_bandwidth += 1
            given["bandwidth_mbps"] = settings.default_bandwidth_mbps or random_mbps
        links.append(Edge(**given))
    if without_latency and settings.default_latency_ms is None:
        raise scenario.error(
            ("topology",),
            f"links with nothing to derive a latency from: {len(without_latency)}"
            f" ({some(without_latency, 3)}); set topology.default_latency_ms,"
            " or topology.latency_key if the file has it under another name",
        )
    if without_latency:
        notes.append(f"links given a latency of {settings.default_latency_ms:g} ms: {len(without_latency)}")
    if without_bandwidth:
        default = settings.default_bandwidth_mbps
        filled = f"{default:g} Mbit/s" if default else "T1 or T2 at random"
        notes.append(f"links with no bandwidth, given {filled}: {without_bandwidth}")
    if rough := sum(bool(link.jitter_ms or link.loss) for link in links):
        notes.append(
            f"links with jitter or loss, which act in a live run and do not change the modelled cost: {rough}"
        )
    return replace(topology, links=tuple(links), notes=tuple(notes))


class NodeFinder:
    """Finds the nodes that a scenario names."""

    def __init__(self, scenario: Scenario, topology: Topology) -> None:
        self._scenario, self._dropped = scenario, topology.dropped
        self._names = Names([*topology.nodes, *sorted(topology.dropped)])

    def of(self, service: Scenario) -> "NodeFinder":
        """The same, with errors placed at a service's keys."""
        nodes = copy.copy(self)
        nodes._scenario = service
        return nodes

    def find(self, path: KeyPath, typed: str) -> str:
        try:
            node = self._names.find(typed)
        except ValueError as error:
            raise self._scenario.error(path, str(error)) from None
        if node in self._dropped:
            raise self._scenario.error(path, f"{node!r} was dropped, being outside the largest component")
        return node

    def each(self, path: KeyPath, typed: Iterable[str]) -> list[str]:
        """The nodes of a list, or of a mapping's keys."""
        found: dict[str, None] = {}
        for index, name in enumerate(typed):
            place = (*path, name if isinstance(typed, dict) else index)
            if (node := self.find(place, name)) in found:
                raise self._scenario.error(place, f"{node!r} is named twice; keep only one")
            found[node] = None
        return list(found)


def _link_settings(scenario: Scenario, topology: Topology) -> dict[frozenset[str], dict[str, float]]:
    nodes, linked = NodeFinder(scenario, topology), {frozenset((link.a, link.b)) for link in topology.links}
    own = {}
    for index, link in enumerate(scenario.topology.links):
        path = ("topology", "links", index)
        a, b = nodes.find((*path, "a"), link.a), nodes.find((*path, "b"), link.b)
        if (ends := frozenset((a, b))) not in linked:
            raise scenario.error(path, f"no link joins {a!r} and {b!r}; `flexplace topology` lists the links")
        if ends in own:
            raise scenario.error(path, f"the link between {a!r} and {b!r} is set twice; keep only one")
        own[ends] = link.model_dump(exclude={"a", "b"}, exclude_none=True)
    return own


def latency_table_refusal(scenario: Scenario, nodes: int) -> InputError | None:
    rows, columns = (len(listed) if listed else nodes for listed in (scenario.access_points, scenario.sites))
    if rows * columns <= limits.LATENCY_TABLE_CELLS:
        return None
    return scenario.error(
        ("topology",),
        f"{rows} access points times {columns} sites is past the limit of"
        f" {limits.LATENCY_TABLE_CELLS}; list fewer under `sites` or `access_points`",
    )


def check_latency_table(scenario: Scenario, nodes: int) -> None:
    if refusal := latency_table_refusal(scenario, nodes):
        raise refusal


def substrate_of(scenario: Scenario, topology: Topology, nodes: NodeFinder) -> Substrate:
    check_latency_table(scenario, len(topology.nodes))
    access_points = nodes.each(("access_points",), scenario.access_points or ()) or topology.nodes
    sites = nodes.each(("sites",), scenario.sites or ()) or topology.nodes
    strengths = dict.fromkeys(sites, scenario.default_strength)
    named = nodes.each(("strengths",), scenario.strengths)
    for node, (typed, strength) in zip(named, scenario.strengths.items(), strict=True):
        if node not in strengths:
            raise scenario.error(("strengths", typed), f"{node!r} cannot host; add it to `sites`")
        strengths[node] = strength
    links = (Link(**vars(link)) for link in topology.links)
    return Substrate(topology.nodes, links, access_points, sites, strengths)
