"""Turns a scenario into what a run needs: a network, a problem, demand and a policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from flexplace.demand.series import LazyDemand
from flexplace.demand.sources import Files, Source, generated
from flexplace.demand.trace import Reading
from flexplace.errors import InputError
from flexplace.parsing.document import KeyPath
from flexplace.parsing.names import some
from flexplace.parsing.progress import progress
from flexplace.scenario import plugins
from flexplace.scenario.demand import TimedFile
from flexplace.scenario.policy_files import policy_files
from flexplace.scenario.settings import Scenario
from flexplace.topology.completion import NodeFinder, check_latency_table, latency_table_refusal, substrate_of
from flexplace.topology.completion import completed_topology as completed_topology
from flexplace.topology.graph import Topology
from policies.model.policy import Policy
from policies.model.problem import Costs, Demand, Problem
from policies.model.slots import starting_sites
from policies.model.substrate import Substrate
from policies.model.users import Users

DEFAULT_ROUNDS = 600


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    """With `rounds` and the commuters' `periods` filled in."""
    network: Topology
    """With the latencies and bandwidths that the run uses."""
    problem: Problem
    demand: Sequence[Demand]
    notes: tuple[str, ...]
    """All that was changed or filled in, the network's notes included."""
    users: Users | None = None
    """Who sends the demand, for the kinds that say."""
    reading: Reading | None = None
    """For demand from a file: its columns' roles, and the balance of its requests."""

    def make_policy(self, name: str | None = None) -> Policy:
        """A fresh policy: the scenario's, or the named one. The options belong to the scenario's alone."""
        scenario = self.scenario if name is None else self.scenario.with_policy(name, f"--policy {name}")
        policy = scenario.policy
        folder = scenario.folder_of(("policy", "name"), policy.name)
        try:
            options = policy.options | policy_files(scenario)
            return plugins.make_policy(policy.name, options, self.problem, self.demand, folder)
        except InputError as error:
            key = next((option for option in policy.options if f"option {option!r}" in str(error)), "name")
            raise scenario.error(("policy", key), str(error)) from error

    def node(self, path: KeyPath, typed: str) -> str:
        """The node that a name in the scenario means; `path` is its key, for the error if there is none."""
        return NodeFinder(self.scenario, self.network).find(path, typed)


@dataclass(frozen=True)
class SharedExperiment:
    """Services on one substrate."""

    scenario: Scenario
    """With `rounds` filled in, and its services as they were written."""
    network: Topology
    substrate: Substrate
    services: dict[str, Experiment]
    """In the scenario's order. A scenario without `services` has one, whose name is empty."""
    site_slots: int | None
    rounds: int
    notes: tuple[str, ...]

    @property
    def named(self) -> bool:
        """Whether the scenario has `services`."""
        return "" not in self.services

    def node(self, path: KeyPath, typed: str) -> str:
        """As `Experiment.node`, for a key outside `services`."""
        return NodeFinder(self.scenario, self.network).find(path, typed)


def shared(either: Experiment | SharedExperiment) -> SharedExperiment:
    if isinstance(either, SharedExperiment):
        return either
    substrate, rounds = either.problem.substrate, len(either.demand)
    # One service has at most one server on a site, so slots never hold it back.
    return SharedExperiment(
        either.scenario, either.network, substrate, {"": either}, None, rounds, either.notes
    )


def prepare(scenario: Scenario) -> Experiment | Any:
    """Reads and checks every input. Raises InputError before anything has started.

    With `services` it gives a SharedExperiment. That is typed as Any, so that a program for one service needs
    no cast.
    """
    return prepare_shared(scenario) if scenario.services else prepare_one(scenario)


def find_paths(substrate: Substrate) -> None:
    """On a large network this takes a while, so a run does it first and shows how far it is."""
    with progress("finding shortest paths", len(substrate.access_points)) as advance:
        substrate.fill_latencies(advance)


def prepare_one(scenario: Scenario) -> Experiment:
    """`prepare`, for what takes a single service."""
    if scenario.services:
        raise scenario.error(("services",), "this takes a scenario of one service; leave `services` out")
    return prepare_shared(scenario).services[""]


def prepare_chosen(scenario: Scenario, service: str | None) -> SharedExperiment:
    """All services, or the named one alone, with the rounds and the starting site that it has among them."""
    if service is None:
        return prepare_shared(scenario)
    name = scenario.service_name(service)
    return shared(prepare_shared(scenario).services[name])


def prepare_shared(scenario: Scenario) -> SharedExperiment:
    """`prepare`, for what takes any number of services."""
    check_latency_table(scenario, scenario.topology.nodes or 0)  # before a large network is generated
    topology = completed_topology(scenario, partial(latency_table_refusal, scenario))
    nodes = NodeFinder(scenario, topology)
    substrate = substrate_of(scenario, topology, nodes)
    settings = scenario.each_service()
    _check_modules(scenario)
    starts = _starting_sites(scenario, substrate, nodes)
    common = (*scenario.notes, *topology.notes)
    files = Files(topology, substrate)
    lengths = {name: files.read(each, None).rounds for name, each in settings.items() if _unbounded(each)}
    rounds = scenario.rounds or max(lengths.values(), default=DEFAULT_ROUNDS)
    services = {}
    for name, each in settings.items():
        problem = _problem(each, substrate, starts[name])
        if isinstance(each.demand, TimedFile):
            source = files.read(each, None if lengths.get(name) == rounds else rounds)
        else:
            source = generated(each, substrate, nodes.of(each), rounds)
        services[name] = _experiment(each, topology, problem, source, common)
    if not scenario.services:
        return shared(services[""])
    notes = list(common)
    if shorter := [f"{name} has {length}" for name, length in lengths.items() if length < rounds]:
        notes.append(f"the run lasts for the longest trace, {rounds} rounds; {some(shorter)}")
    whose: dict[str, list[str]] = {}
    for name, service in services.items():
        for note in service.notes[len(common) :]:
            whose.setdefault(note, []).append(name)
    notes += [f"{some(names)}: {note}" for note, names in whose.items()]
    filled = {"rounds": rounds}
    return SharedExperiment(
        scenario.model_copy(update=filled),
        topology,
        substrate,
        services,
        scenario.site_slots,
        rounds,
        tuple(notes),
    )


def _check_modules(scenario: Scenario) -> None:
    """One process has one module of each name, so a service would silently run another's code."""
    seen: dict[str, Path] = {}
    for each in scenario.services.values():
        for key, name in ((("policy", "name"), each.policy.name), (("costs", "load"), each.costs.load)):
            for module, file in plugins.imported_neighbours(name, each.folder_of(key, name)).items():
                if (first := seen.setdefault(module, file)).read_bytes() != file.read_bytes():
                    raise each.error(key, f"{file} and {first} would both be the module {module}; rename one")


def _unbounded(scenario: Scenario) -> bool:
    return scenario.rounds is None and isinstance(scenario.demand, TimedFile)


def _starting_sites(scenario: Scenario, substrate: Substrate, nodes: NodeFinder) -> dict[str, str | None]:
    """None stands for the centre, which is found only when it is needed."""
    wanted: dict[str, str | None] = {}
    for name, each in scenario.each_service().items():
        site = None if each.start_site is None else nodes.of(each).find(("start_site",), each.start_site)
        if site is not None and site not in substrate.site_index:
            raise each.error(("start_site",), f"{site!r} cannot host; add it to `sites`")
        wanted[name] = site
    slots, sites = scenario.site_slots, len(substrate.sites)
    if slots is None or len(wanted) <= slots:
        return wanted
    if len(wanted) > slots * sites:
        raise scenario.error(
            ("site_slots",),
            f"each of the {len(wanted)} services needs a server, but {sites} sites with {slots} each have"
            f" only {slots * sites} slots; raise site_slots, add sites, or remove services",
        )
    starts = starting_sites(substrate, wanted, slots)
    return {
        name: None if not wanted[name] and site == substrate.centre else site for name, site in starts.items()
    }


def _problem(scenario: Scenario, substrate: Substrate, start_site: str | None) -> Problem:
    prices, load = scenario.costs.model_dump(), scenario.costs.load
    try:
        prices["load"] = plugins.find_load(load, scenario.folder_of(("costs", "load"), load))
    except InputError as error:
        raise scenario.error(("costs", "load"), str(error)) from error
    return Problem(
        substrate,
        Costs(**prices),
        scenario.max_servers,
        scenario.queue_size,
        scenario.expiry_epochs,
        scenario.seed,
        scenario.routing,
        start_site,
    )


def _experiment(
    scenario: Scenario, topology: Topology, problem: Problem, source: Source, common_notes: Sequence[str]
) -> Experiment:
    notes = [*common_notes, *source.notes]
    filled = {"rounds": source.rounds, "demand": source.settings, "start_site": problem.start_site}
    demand = LazyDemand(source.vector, range(source.rounds))
    if problem.routing == "balanced" and not problem.shares_by_load:
        notes.append("with linear load, balanced routing equals nearest; try costs.load: quadratic")
    try:
        plugins.check_load(problem, demand)
    except InputError as error:
        raise scenario.error(("costs", "load"), str(error)) from error
    return Experiment(
        scenario.model_copy(update=filled),
        topology,
        problem,
        demand,
        tuple(notes),
        source.users,
        source.reading,
    )
