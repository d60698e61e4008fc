"""The rules that make one connected network of a draft. Each notes what it changed."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from math import inf, isfinite
from operator import itemgetter
from statistics import median

from flexplace.parsing.names import tidy
from flexplace.parsing.units import heading, is_missing
from flexplace.topology.draft import Draft, Place
from flexplace.topology.extent import check_extent
from flexplace.topology.geography import KM_PER_MS, Position, amid_neighbours, great_circle_km, on_the_globe
from flexplace.topology.graph import Edge, Topology, components
from flexplace.topology.headings import measures_in
from flexplace.topology.plausibility import warnings
from flexplace.topology.roles import PLACEHOLDER_MS, LinkReader, Measures

SHORTEST_MS = 0.01
"""Two routers in one city are not at one spot: 2 km of fibre."""
_COORDINATES = (("longitude", "lon", "lng", "long"), ("latitude", "lat"))
_MOST_LISTED = 30

Pair = tuple[str, str]
Links = dict[Pair, list[tuple[bool, Measures]]]
"""For each pair of nodes in name order, its records, each with whether it runs in that order."""


def cleaned(draft: Draft) -> Topology:
    if not draft.nodes:
        raise draft.error("it has no nodes or links")
    check_extent(draft, draft.records, lambda at: draft.records[at].attributes)
    names, reader = _names(draft), LinkReader(draft)
    records, placeholders = _links(draft, names, reader)
    dropped = _outside_largest_component(draft, names.values(), records)
    names = {key: name for key, name in sorted(names.items(), key=itemgetter(1)) if name not in dropped}
    nodes = tuple(names.values())
    records = {pair: links for pair, links in sorted(records.items()) if pair[0] not in dropped}
    known, placed_by = _positions(draft, names, records)
    estimated = amid_neighbours(nodes, records, known)
    draft.note("nodes with no coordinates, placed amid their neighbours", list(estimated))
    positions = known | estimated
    # A latency that the user gives for links without one beats a guess at where their ends are.
    trusted = positions if draft.settings.default_latency_ms is None else known
    links = _edges(draft, _merged(draft, records), trusted)
    _note_unread(draft, reader, placed_by, [k for links in records.values() for _, k in links])
    too_slow = [link for link in placeholders if link.latency_ms != PLACEHOLDER_MS]
    draft.say(*warnings([*links, *too_slow], known, reader.unit_unstated("latency")))
    reading = (f"read as {draft.form}", *reader.reading())
    return Topology(nodes, links, (*draft.file.notes, *draft.notes), positions, dropped, reading)


def _names(draft: Draft) -> dict[str, str]:
    labels = {key: tidy(node.label) for key, node in draft.nodes.items()}
    if any(labels.values()):
        draft.note("nodes with no label, named by their id", [k for k, label in labels.items() if not label])
    labels = {key: label or tidy(key) for key, label in labels.items()}
    uses = Counter(labels.values())
    names = {key: label if uses[label] == 1 else f"{label}#{tidy(key)}" for key, label in labels.items()}
    draft.note("nodes with a repeated label, named label#id", [n for k, n in names.items() if n != labels[k]])
    taken = Counter(names.values())
    for key, name in names.items():
        if taken[name] > 1:
            raise draft.error(f"two nodes would be named {name!r}; relabel one", draft.nodes[key].place)
    return names


def _links(draft: Draft, names: dict[str, str], reader: LinkReader) -> tuple[Links, list[Edge]]:
    """The links, and those that were dropped as placeholders."""
    records: Links = defaultdict(list)
    loops, placeholders = [], {}
    for record in draft.records:
        try:
            source, target = names[record.source], names[record.target]
            measures = reader.read(record.attributes)
        except KeyError as error:
            raise draft.error(f"a link ends at {error}, which is no node's id", record.place) from None
        except ValueError as error:
            raise draft.error(str(error), record.place) from None
        draft.advance(0.5 / len(draft.records))
        a, b = sorted((source, target))
        if a == b:
            loops.append(a)
        elif measures.get("latency", 0) >= PLACEHOLDER_MS:
            placeholders[a, b] = Edge(a, b, measures["latency"])
        else:
            records[a, b].append((a == source, measures))
    draft.say(*reader.notes())
    draft.note("self loops dropped", loops)
    draft.note(
        f"links dropped for a placeholder latency of {PLACEHOLDER_MS} ms or more", sorted(placeholders)
    )
    return records, list(placeholders.values())


def _note_unread(draft: Draft, reader: LinkReader, placed_by: set[str], links: list[Measures]) -> None:
    filled = {k for node in draft.nodes.values() for k, v in node.attributes.items() if not is_missing(v)}
    of_links = reader.unread()
    unread = {
        "columns" if draft.columns else "of links": of_links,
        "of nodes": sorted(filled - placed_by),
        "of the graph": reader.unread_of_graph(),
    }
    listed = [
        f"{', '.join(keys[:_MOST_LISTED])}{' and more' if keys[_MOST_LISTED:] else ''} ({whose})"
        for whose, keys in unread.items()
        if keys
    ]
    stated = any("latency" in link or "distance" in link for link in links)
    values = (record.attributes.get(key) for record in draft.records for key in of_links)
    open_to_doubt = not stated and any(re.fullmatch(r"[\d.,]+ ?(?:[mun]s)?", str(value)) for value in values)
    cure = ". If one is the latency, set topology.latency_key to it" if open_to_doubt else ""
    if listed:
        draft.say(f"not read: {'; '.join(listed)}{cure}")
    likely = [key for key in of_links if "latency" in measures_in(key)]
    if likely and draft.settings.latency_key is None and not any("latency" in link for link in links):
        draft.say(f"warning: no latency was read; if {likely[0]} holds it, set topology.latency_key to it")


def _outside_largest_component(draft: Draft, names: Iterable[str], pairs: Iterable[Pair]) -> frozenset[str]:
    parts = sorted(components([*zip(names), *pairs]), key=lambda part: (-len(part), min(part)))
    dropped = frozenset().union(*parts[1:])
    links = sum(a in dropped for a, _ in pairs)
    draft.note(
        f"kept the largest of {len(parts)} components; links dropped: {links}; nodes dropped", sorted(dropped)
    )
    return dropped


def _positions(draft: Draft, names: dict[str, str], records: Links) -> tuple[dict[str, Position], set[str]]:
    """The nodes' coordinates, and the attributes that are accounted for by them."""
    positions, layout, keys = {}, {}, set()
    for identifier, name in names.items():
        _, attributes, place = draft.nodes[identifier]
        given = {heading(key)[0]: key for key, value in attributes.items() if not is_missing(value)}
        found = [next((given[word] for word in words if word in given), "") for words in _COORDINATES]
        pos = [attributes[key] for key in found] if all(found) else attributes.get("pos")
        if not isinstance(pos, list) or len(pos) != 2 or any(map(is_missing, pos)):
            continue
        lon, lat = (_degrees(draft, value, name, place) for value in pos)
        if not all(found):
            layout[name] = lon, lat
        elif on_the_globe((lon, lat)):
            positions[name] = lon, lat
            keys.update(found)
        else:
            problem = f"longitude {pos[0]}, latitude {pos[1]} is not on the globe; are they swapped?"
            raise draft.error(f"node {name}: {problem}", place)
    if positions or not layout:
        return positions, keys
    lengths = {pair: km for pair, links in records.items() if (km := links[0][1].get("distance"))}
    is_map = _is_map(draft, layout, lengths)
    return layout if is_map else {}, {"pos"} if is_map or lengths else set()


def _degrees(draft: Draft, value: object, node: str, place: Place) -> float:
    with suppress(ValueError):
        if isfinite(degrees := float(str(value).replace("\u2212", "-").replace(",", "."))):
            return degrees
    raise draft.error(f"node {node}: the coordinate {str(value)[:50]!r} is not a finite number", place)


def _is_map(draft: Draft, layout: dict[str, Position], lengths: dict[Pair, float]) -> bool:
    """Whether `pos` is longitude and latitude. Links' lengths, where the file has them, tell."""
    ratios = [
        great_circle_km(layout[a], layout[b]) / km
        for (a, b), km in lengths.items()
        if a in layout and b in layout
    ]
    if not all(map(on_the_globe, layout.values())):
        if ratios and abs(median(ratios) - 1) < 0.01:
            draft.say("the file's lengths come from places in a drawing: its latencies are not real")
        return False
    if ratios:
        return 0.5 < median(ratios) < 1.1
    if max(abs(degrees) for position in layout.values() for degrees in position) <= 1:
        return False  # the unit square of a drawing
    draft.say("each node's pos was read as longitude and latitude")
    return True


def _merged(draft: Draft, records: Links) -> dict[Pair, Measures]:
    merged, parallel, uneven = {}, [], []
    for (a, b), links in records.items():
        best, *others = sorted((measures for _, measures in links), key=_rank)
        merged[a, b] = best
        if len(others) > draft.both_ways or (others and links[0][0] == links[1][0]):
            parallel.append((a, b))
        elif others and (other := others[0]) != best:
            low, high = best.get("latency", 0), other.get("latency", 0)
            uneven.append((low - high, f"{a} - {b}" + f", {low:g} and {high:g} ms" * (high > low)))
    draft.note("pairs of nodes with parallel links, of which the quickest was kept", parallel)
    draft.note(
        "links whose two directions differ, of which the quicker was kept",
        [text for _, text in sorted(uneven)],
    )
    return merged


def _edges(draft: Draft, merged: dict[Pair, Measures], positions: dict[str, Position]) -> tuple[Edge, ...]:
    settings, links, derived, short = draft.settings, [], 0, []
    for (a, b), stated in merged.items():
        latency, km = stated.get("latency"), stated.get("distance")
        if km is None and a in positions and b in positions:
            km = great_circle_km(positions[a], positions[b])
        if latency is None and km is not None:
            derived += 1
            short += [(a, b)] * (km < 0.001)
            latency = SHORTEST_MS if km < 0.001 else km / KM_PER_MS
        rough = stated.get("jitter", settings.jitter_ms), stated.get("loss", settings.loss)
        links.append(Edge(a, b, latency, stated.get("bandwidth"), *rough))
    for key, measure in (("jitter_ms", "jitter"), ("loss", "loss")):
        what = f"links that keep the file's {measure} despite topology.{key}, unless `{measure}_key: none`"
        draft.note(what, [pair for pair in merged if getattr(settings, key) and measure in merged[pair]])
    if derived:
        draft.say(f"links whose latency is their length at {KM_PER_MS} km per ms: {derived}")
    draft.note(f"links of zero length, given {SHORTEST_MS} ms", short)
    for what, ms in (("a latency of zero, kept so", 0), ("nothing to derive a latency from", None)):
        draft.note(f"links with {what}", [(link.a, link.b) for link in links if link.latency_ms == ms])
    return tuple(links)


def _rank(link: Measures) -> tuple[float, ...]:
    """Least latency first, then least length, most bandwidth, least loss and least jitter."""
    quickest = link.get("latency", inf), link.get("distance", inf), -link.get("bandwidth", 0)
    return *quickest, link.get("loss", 0), link.get("jitter", 0)
