"""Finds a network's source and recognises its format by content."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import topohub

from flexplace.parsing import kinds, limits
from flexplace.parsing.names import suggestion
from flexplace.parsing.progress import progress
from flexplace.parsing.text import TextFile
from flexplace.scenario.settings import Scenario
from flexplace.scenario.topology import TopologySettings
from flexplace.topology.cleaning import cleaned
from flexplace.topology.draft import Draft, Refusal
from flexplace.topology.formats import lines, xml
from flexplace.topology.formats.gml import read_gml
from flexplace.topology.formats.node_link import read_json
from flexplace.topology.formats.table import read_table
from flexplace.topology.generators import generate_topology
from flexplace.topology.graph import Topology

_ENCODING_CURE = "set topology.encoding to its code page, such as cp1250"
_READERS: dict[kinds.Kind | None, Callable[[Draft, str], None]] = {
    kinds.GML: read_gml,
    kinds.GRAPHML: xml.read_graphml,
    kinds.SNDLIB_XML: xml.read_nodes_and_links,
    kinds.TOTEM: xml.read_nodes_and_links,
    kinds.FNSS: xml.read_nodes_and_links,
    kinds.NODE_LINK: read_json,
    kinds.JSON: read_json,
    kinds.NETWORKX_EDGES: lines.read_networkx_edges,
    kinds.ROCKETFUEL_CITIES: lines.read_rocketfuel_cities,
    kinds.ROCKETFUEL_CCH: lines.read_rocketfuel_cch,
    kinds.REPETITA: lines.read_repetita,
    kinds.SNDLIB: lines.read_sndlib,
}


@cache
def named_networks() -> dict[str, Path]:
    """topohub's networks. Each is a node-link file."""
    folder = Path(topohub.__file__).parent / "data"
    files = {file.relative_to(folder).with_suffix("").as_posix(): file for file in folder.rglob("*.json")}
    return dict(sorted(files.items()))


def named_file(name: str) -> Path:
    """Raises a ValueError that suggests the nearest name."""
    networks = named_networks()
    for known, file in networks.items():
        if known.casefold() == name.strip().casefold():
            return file
    ending = [known for known in networks if known.casefold().endswith(f"/{name.casefold()}")]
    hint = f"did you mean {' or '.join(map(repr, ending[:3]))}?" if ending else suggestion(name, networks)
    raise ValueError(f"no network is named {name!r}; {hint} (`flexplace topology --list` shows them all)")


def any_size(_nodes: int) -> None:
    return None


@contextmanager
def _without_collection() -> Iterator[None]:
    """Reading makes millions of objects and no cycles, so looking for those is time lost."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_topology(
    path: Path, settings: TopologySettings | None = None, refusal: Refusal = any_size
) -> Topology:
    settings = settings or TopologySettings(file=path)
    file = TextFile(path, limits.TOPOLOGY_BYTES, settings.encoding, _ENCODING_CURE)
    text = file.read()
    if not (start := text.lstrip()[: kinds.HEAD]):
        raise file.error("the file is empty")
    kind = kinds.seems(start)
    with progress(f"reading {file.name}", 1) as advance, _without_collection():
        draft = Draft(file, settings, kind.name if kind else "", advance, refusal)
        _READERS.get(kind, read_table)(draft, text)
        return cleaned(draft)


def topology_of(scenario: Scenario, refusal: Refusal = any_size) -> Topology:
    """The scenario's network as its source has it."""
    settings = scenario.topology
    if settings.file is not None:
        return read_topology(scenario.existing(("topology", "file"), settings.file), settings, refusal)
    try:
        if settings.name is None:
            return generate_topology(settings, scenario.seed)
        file = named_file(settings.name)
    except ValueError as error:
        raise scenario.error(
            ("topology", "name" if settings.name is not None else "nodes"), str(error)
        ) from None
    return read_topology(file, settings)
