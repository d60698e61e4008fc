"""Warnings of values that no network is likely to have. Most come of a wrong unit."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from flexplace.parsing.names import some
from flexplace.topology.geography import Position, great_circle_km
from flexplace.topology.graph import Edge
from flexplace.topology.headings import MEASURES, Measure

LONGEST_MS = 500
"""A hop over a geostationary satellite takes under 300 ms."""
SHORTEST_MEDIAN_MS = 0.05
"""10 km of fibre."""
LIGHT_KM_PER_MS = 299.792


def warnings(links: Sequence[Edge], positions: Mapping[str, Position], unit_unstated: bool) -> Iterator[str]:
    """`unit_unstated` says that neither the user nor the file gave the latencies' unit."""

    def beats_light(ms: float, link: Edge) -> bool:
        ends = [positions[end] for end in (link.a, link.b) if end in positions]
        # The margin is for rounded latencies and rough coordinates.
        return len(ends) == 2 and great_circle_km(*ends) > 1.2 * LIGHT_KM_PER_MS * ms + 100

    times = [(link.latency_ms, link) for link in links if link.latency_ms]
    rates = [(link.bandwidth_mbps, link) for link in links if link.bandwidth_mbps]
    odd: dict[tuple[Measure, str], list[tuple[float, Edge]]] = {
        ("latency", f"over {LONGEST_MS} ms"): [each for each in times if each[0] > LONGEST_MS],
        ("latency", "faster than light between their coordinates"): [t for t in times if beats_light(*t)],
        ("bandwidth", "under 1 kbit/s or of 1 Tbit/s and more"): [r for r in rates if not 1e-3 <= r[0] < 1e6],
        ("loss", "losing over 20%"): [(link.loss, link) for link in links if link.loss > 0.2],
    }
    cure = "check the unit, which topology.{}_unit sets".format
    for (measure, what), found in odd.items():
        found.sort(key=lambda each: -each[0])
        if listed := some([f"{k.a} - {k.b}, {value:g} {MEASURES[measure].unit}" for value, k in found], 3):
            yield f"warning: implausible links, {what}: {len(found)} ({listed}); {cure(measure)}"
    if 10 * (zeros := sum(link.latency_ms == 0 for link in links)) > len(links):
        yield f"warning: {zeros} of {len(links)} links take no time; if 0 stands for no link, remove them"
    if unit_unstated and times and (usual := median(ms for ms, _ in times)) < SHORTEST_MEDIAN_MS:
        yield f"warning: a median latency of {usual:g} ms is implausible outside one town; {cure('latency')}"
