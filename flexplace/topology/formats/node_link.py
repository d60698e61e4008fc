"""JSON: lists of nodes and links as networkx, d3, NetJSON, Cytoscape and MiniEdit write them, or a matrix."""

import json
import re
from contextlib import suppress
from itertools import accumulate, chain
from operator import itemgetter
from typing import Any

from flexplace.parsing import limits
from flexplace.parsing.names import some
from flexplace.parsing.units import is_missing
from flexplace.topology.draft import Attributes, Draft, Place, flat
from flexplace.topology.extent import check_extent
from flexplace.topology.formats.matrix import add_matrix, cells_of
from flexplace.topology.formats.rows import is_value
from flexplace.topology.headings import ends_among

_NOT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.DOTALL)
_NODES = ("nodes", "hosts", "switches", "entity")
_LINKS = ("links", "edges", "adjacency", "link")
_NAMES = ("columns", "nodes", "names", "labels", "regions", "sites", "cities")
_AROUND = ("graph", "elements", "topology", "data")


def read_json(draft: Draft, text: str) -> None:
    draft.check_size(links=max(text.count(f'"{end}":') for end in ("source", "src", "from", "a", "s")))
    graph = _parsed(draft, text)
    if isinstance(graph, list):
        graph = {"matrix" if _is_square(graph) else "links": graph}
    while isinstance(graph, dict):
        for own in (graph, graph.get("graph"), graph.get("data")):
            draft.describe(_as_dict(own))
        if key := next((key for key in graph.keys() & _LINKS or graph if _is_square(graph[key])), None):
            return _read_square(draft, graph, key)
        if key := next((key for key in _LINKS if isinstance(graph.get(key), list)), None):
            return _read_lists(draft, graph, key)
        if _is_matrix(graph):
            draft.check_size(len(graph), sum(len(row) - (a in row) for a, row in graph.items()))
            return add_matrix(draft, [(a, b, graph[a][b], f"{a}.{b}") for a in graph for b in graph[a]])
        if not (inner := next((graph[key] for key in _AROUND if isinstance(graph.get(key), dict)), None)):
            break
        graph = inner
    found = f", with the keys {some(list(graph), 16)}" if isinstance(graph, dict) and graph else ""
    raise draft.error(f"it seems to be JSON{found}; a topology has a list `links` or `edges`")


def _parsed(draft: Draft, text: str) -> Any:
    graph, problem, line = None, "", None
    try:
        _check_size(draft, graph := json.loads(text))
    except (ValueError, RecursionError) as error:
        problem, line = f"not valid JSON: {getattr(error, 'msg', error)}", getattr(error, "lineno", None)
    steps = (1 if bracket in "[{" else -1 for bracket in _NOT_BRACKETS.sub("", text))
    if any(depth > limits.NESTING for depth in accumulate(steps)):
        raise draft.error(f"nested deeper than the limit of {limits.NESTING} levels")
    if problem:
        raise draft.error(problem, line)
    return graph


def _check_size(draft: Draft, graph: Any) -> None:
    """Counts the nodes that the links name, by the keys of the first."""
    with suppress(LookupError, TypeError, StopIteration):
        links = graph if isinstance(graph, list) else next(graph[key] for key in _LINKS if key in graph)
        draft.check_size(len(graph["nodes"]) if "nodes" in graph else 0, len(links))
        names = list(links[0]) if isinstance(links[0], dict) else []
        ends = [names[at] for at in ends_among(names) or ()] if names else [0, 1]
        draft.check_names(chain(*(map(itemgetter(end), links) for end in ends)))
        if names and ends and draft.settings.source_key is None:
            check_extent(draft, links, lambda at: flat(links[at]), ends)


def _as_dict(attributes: object) -> dict[str, object]:
    """networkx writes a graph's attributes as pairs in some of its formats."""
    if isinstance(attributes, list):
        return {str(pair[0]): pair[1] for pair in attributes if isinstance(pair, list) and len(pair) == 2}
    return attributes if isinstance(attributes, dict) else {}


def _is_matrix(graph: dict[str, Any]) -> bool:
    """Whether each node holds a value for other nodes."""
    rows = graph.values() if all(isinstance(row, dict) for row in graph.values()) else ()
    columns = {name for row in rows for name in row}
    return 2 * len(columns & graph.keys()) > min(len(columns), len(graph))


def _is_square(rows: Any) -> bool:
    """Whether it is a matrix of numbers. A few rows may be links, unless the diagonal is empty."""
    size = len(rows) if isinstance(rows, list) else 0
    if size < 2 or not all(isinstance(row, list) and len(row) == size for row in rows):
        return False
    is_hollow = all(is_missing(str(row[at]).strip("0.")) for at, row in enumerate(rows))
    return (is_hollow or size > 5) and all(is_value(str(value)) for value in rows[0] + rows[1])


def _read_square(draft: Draft, graph: dict[str, Any], key: str) -> None:
    """The nodes' names stand beside it in a list as long, or in two as pandas has them."""
    rows = [(f"{key}[{at}]", row) for at, row in enumerate(graph[key])]
    draft.check_size(len(rows), len(rows) * (len(rows) - 1))
    lists = {k: v for k, v in graph.items() if k != key and isinstance(v, list) and len(v) == len(rows)}
    names, labels = (
        [str(_id_of(node) if isinstance(node, dict) else node) for node in lists.pop(name, ())]
        for name in (next((name for name in _NAMES if name in lists), ""), "index")
    )
    draft.note(f"lists beside {key}, not read", list(lists))
    add_matrix(draft, cells_of(draft, names, labels, rows), key)


def _id_of(node: dict[str, Any]) -> Any:
    return next((node[key] for key in ("id", "name", "hostname", "key", "label") if key in node), None)


def _unwrapped(entry: dict[str, Any]) -> dict[str, Any]:
    """Cytoscape puts all of an entry under `data`, MiniEdit under `opts` and Gephi under `attributes`."""
    inner = (entry.get(key) for key in ("data", "opts", "attributes") if "id" not in entry)
    return {k: v for block in inner if isinstance(block, dict) for k, v in block.items()} | entry


def _read_lists(draft: Draft, graph: dict[str, Any], key: str) -> None:
    draft.both_ways = graph.get("directed") is not False or key == "adjacency"
    if "application" in graph and "switches" in graph:  # MiniEdit's, which are Mininet's
        draft.defined_units = {"loss": "percent"}
    nodes: dict[Place, dict[str, Any]] = {}
    for name in ["nodes"] if "nodes" in graph else _NODES:
        if isinstance(listed := graph.get(name), dict):
            listed = [{"id": k} | (v if isinstance(v, dict) else {}) for k, v in listed.items()]
        for at, entry in enumerate(listed if isinstance(listed, list) else ()):
            nodes[f"{name}[{at}]"] = _unwrapped(entry) if isinstance(entry, dict) else {"id": entry}
    draft.check_size(len(nodes), len(entries := graph[key]))
    ids, numbered = [*map(_id_of, nodes.values())], [n.get("id", at) for at, n in enumerate(nodes.values())]
    if key == "adjacency":  # networkx lists the neighbours of each node in turn
        entries = [
            [source, link.get("id"), link] if isinstance(link, dict) else link
            for source, row in zip(ids, entries, strict=False)
            for link in (row if isinstance(row, list) else [row])
        ]
    links = [_link(draft, entry, f"{key}[{at}]") for at, entry in enumerate(entries)]
    if nodes and key != "adjacency" and _by_position(draft, graph, numbered, [link[:2] for link in links]):
        ids, links = numbered, [(numbered[a], numbered[b], own, place) for a, b, own, place in links]
    for identifier, (place, node) in zip(ids, nodes.items(), strict=True):
        draft.add_node(identifier, node, place)
    for link in links:
        (draft.add_link if nodes else draft.join)(*link)


def _link(draft: Draft, entry: object, place: str) -> tuple[Any, Any, Attributes, Place]:
    match entry:
        case dict():
            return draft.record(entry, place)
        case [source, target] | [source, target, dict()]:
            return source, target, dict(*entry[2:]), place
        case [str() as source, str() as target, int() | float() as weight]:
            return source, target, {"weight": weight}, place
    raise draft.error("it seems to be JSON, but a link is an object with a source and a target", place)


def _by_position(draft: Draft, graph: dict[str, Any], ids: list[Any], pairs: list[tuple[Any, Any]]) -> bool:
    """Whether links name nodes by their places in the list, as d3 and networkx 1 do, and not by their ids."""
    ends = [end for pair in pairs for end in pair]
    fit = all(type(end) is int and 0 <= end < len(ids) for end in ends)
    if (stated := draft.settings.link_ends) == "positions" and not fit:
        raise draft.error(f"topology.link_ends is positions, but not each end is one of 0 to {len(ids) - 1}")
    place_of = {str(identifier): at for at, identifier in enumerate(ids)}
    if stated or not fit or all(place_of.get(str(end)) == end for end in ends):
        return fit and stated != "ids"
    if isinstance(graph.get("graph"), list) or not all(str(end) in place_of for end in ends):
        draft.say("links name their ends by position in `nodes`, counted from 0, as in networkx 1")
        return True
    # Both readings fit. Every networkx writes links in the order of their sources in `nodes`.
    positions, places = [a for a, _ in pairs], [place_of[str(a)] for a, _ in pairs]
    if (
        {"multigraph", "links"} <= graph.keys()
        and positions == sorted(positions)
        and places != sorted(places)
    ):
        raise draft.error(
            "its links' ends can be the nodes' ids, or their positions as in networkx 1; set"
            " `link_ends: ids` or `link_ends: positions` under `topology`"
        )
    return False
