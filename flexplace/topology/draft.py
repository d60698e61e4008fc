"""A topology as its file has it, whichever the format."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flexplace.errors import InputError
from flexplace.parsing import limits
from flexplace.parsing.names import some, tidy
from flexplace.parsing.text import TextFile
from flexplace.scenario.topology import TopologySettings
from flexplace.topology import headings
from flexplace.topology.headings import Measure, meaning_of, unit_for

Attributes = Mapping[str, object]
Place = int | str
"""A line number, or words where the format has no lines."""
Refusal = Callable[[int], InputError | None]
"""Why the scenario cannot use a network of so many nodes, if it cannot."""

# Blocks that only hold attributes, and attributes that only serve the program that wrote the file.
_WRAPPERS = {"properties", "opts", "data", "attributes", "attrs", "meta", "metadata", "params", "location"}
_BOOKKEEPING = frozenset(
    ("id", "key", "directed", "graphics", "LabelGraphics", "ecmp_fwd", "ecmp_bwd", "id.type")
)
_REMARKS = ("comment", "description", "desc", "note", "notes")
_LABELS = ("label", "name")


class Record(NamedTuple):
    source: str
    target: str
    attributes: Attributes
    place: Place


class Node(NamedTuple):
    label: str
    attributes: Attributes
    place: Place


def flat(attributes: Attributes, prefix: str = "") -> dict[str, object]:
    """Nested blocks as `delay.mean`."""
    own: dict[str, object] = {}
    nested: dict[str, object] = {}
    for key, value in attributes.items():
        if key in _BOOKKEEPING and not prefix:
            continue
        if isinstance(value, dict):
            nested |= flat(value, prefix if key in _WRAPPERS else f"{prefix}{key}.")
        else:
            own[f"{prefix}{key}"] = value
    return nested | own


def filled_lines(text: str) -> int:
    """But for comments."""
    return len(re.findall(r"(?m)^[ \t]*[^\s#,;]", text))


@dataclass
class Draft:
    file: TextFile
    settings: TopologySettings
    form: str
    """What the file was read as."""
    advance: Callable[[float], None]
    """Takes each share of the work done: 0.2 up to the first link, 0.3 to list and 0.5 to read them."""
    refusal: Refusal
    nodes: dict[str, Node] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    graph: dict[str, object] = field(default_factory=dict)
    """What the file says of units and measures for all its links."""
    remarks: list[str] = field(default_factory=list)
    """Its titles, comments and descriptions."""
    defined_units: dict[Measure, str] = field(default_factory=dict)
    """What the format's definition says of them."""
    columns: Sequence[str] = ()
    """A table's headings, which a key may name by position."""
    delimiter: str = ""
    both_ways: bool = False
    """A link may be listed once in each direction."""
    label: Callable[[str], str] = lambda identifier: ""
    """Names a node that only links mention."""
    notes: dict[str, None] = field(default_factory=dict)
    _expected: int = 0
    _ends: dict[tuple[str, ...], tuple[int, int] | None] = field(default_factory=dict)

    def error(self, message: str, place: Place | None = None) -> InputError:
        return (
            self.file.error(f"{place}: {message}")
            if isinstance(place, str)
            else self.file.error(message, place)
        )

    def say(self, *notes: str) -> None:
        self.notes |= dict.fromkeys(notes)

    def note(self, what: str, things: Sequence[str | tuple[str, str]]) -> None:
        if things:
            listed = some([thing if isinstance(thing, str) else " - ".join(thing) for thing in things])
            self.say(f"{what}: {len(things)} ({listed})")

    def check_size(self, nodes: int = 0, links: int = 0, place: Place | None = None) -> None:
        """Readers call this with a quick count before their slow work."""
        for count, most, what in ((links, limits.LINKS, "links"), (nodes, limits.NODES, "nodes")):
            if count > most:
                raise self.error(f"past the limit of {most} {what}", place)
        self._expected = max(self._expected, links)

    def check_names(self, names: Iterable[object], place: Place | None = None) -> None:
        """The same, where only links name the nodes."""
        distinct = {str(name).strip() for name in set(names)} - {""}
        self.check_size(nodes=len(distinct))
        if long := next((name for name in distinct if len(name) > limits.NAME_CHARACTERS), None):
            raise self.error(
                f"{long[:30]!r}... is past the limit of {limits.NAME_CHARACTERS} characters", place
            )

    def named(self, setting: str, names: Sequence[str], place: Place | None = None) -> str:
        """The column or attribute that one of the user's keys means."""
        try:
            return headings.name_meant(setting, getattr(self.settings, setting), names, self.columns)
        except ValueError as error:
            raise self.error(str(error), place) from None

    def ends(self, names: Sequence[str], place: Place) -> tuple[int, int] | None:
        """Which of the names are a link's ends, by the user's keys or else by the usual words."""
        if self.settings.source_key is None:
            return headings.ends_among(names)
        source, target = (names.index(self.named(key, names, place)) for key in ("source_key", "target_key"))
        return source, target

    def describe(self, attributes: Attributes) -> None:
        """Takes from the graph's own attributes those that bear on its links."""
        for key, value in attributes.items():
            if not isinstance(value, dict) or key in _WRAPPERS or unit_for(key) == "":
                found = flat({key: value}).items()
                self.remark(*(str(text) for name, text in found if name.lower() in _REMARKS))
                self.graph |= {k: v for k, v in found if unit_for(k) is not None or meaning_of(k)}

    def remark(self, *texts: str) -> None:
        """Takes the units that free text states. An attribute that states one counts for more."""
        self.remarks += texts
        self.graph = {**headings.units_in(texts), **self.graph}

    def round_trip_remark(self, name: str) -> str | None:
        """The remark, file name or link's value that speaks of round trips. None if the matter is settled."""
        values = (value for record in self.records[:100] for value in record.attributes.values())
        texts = [*self.remarks, self.file.path.name, *(value for value in values if isinstance(value, str))]
        if self.settings.round_trip is not None or re.search("(?i)one.?way", " ".join([name, *texts])):
            return None
        return next(filter(headings.says_round_trip, texts), "").strip()[:80]

    def record(self, attributes: Attributes, place: Place) -> tuple[Any, Any, Attributes, Place]:
        """A link whose ends are among its attributes."""
        link = flat(attributes)
        if (names := tuple(link)) not in self._ends:
            self._ends[names] = self.ends(names, place)
        if not (ends := self._ends[names]):
            cure = "give it both, or name them with topology.source_key and topology.target_key"
            raise self.error(f"this link has no source and target among {some(names, 16)}; {cure}", place)
        return link.pop(names[ends[0]]), link.pop(names[ends[1]], None), link, place

    def add_node(self, identifier: object, attributes: Attributes, place: Place) -> None:
        if identifier is None or not tidy(key := str(identifier)):
            raise self.error("a node has no id or name; give it one", place)
        if key in self.nodes:
            raise self.error(f"a second node has the id {key!r}; give each its own", place)
        self.check_size(nodes=len(self.nodes) + 1, place=place)
        names = {k.lower(): k for k, v in attributes.items() if isinstance(v, str | int | float) and v != ""}
        source = next((names[word] for word in _LABELS if word in names), "")
        label = str(attributes[source]) if source else ""
        self.check_names((key, label), place)
        self.nodes[key] = Node(label, flat({k: v for k, v in attributes.items() if k != source}), place)

    def add_link(self, source: object, target: object, attributes: Attributes, place: Place) -> None:
        if source is None or target is None:
            raise self.error(
                f"this link has no {'source' if source is None else 'target'}; give it one", place
            )
        self.check_size(links=len(self.records) + 1, place=place)
        self.records.append(Record(str(source), str(target), flat(attributes), place))
        if len(self.records) < self._expected:
            self.advance(0.3 / self._expected + 0.2 * (len(self.records) == 1))

    def meet(self, *identifiers: str, place: Place) -> None:
        """Adds the nodes that are new."""
        for identifier in identifiers:
            if identifier not in self.nodes:
                self.add_node(identifier, {"label": self.label(identifier)}, place)

    def join(self, source: object, target: object, attributes: Attributes, place: Place) -> None:
        self.add_link(source, target, attributes, place)
        self.meet(str(source), str(target), place=place)
