"""Which column or attribute gives each measure of a link, in which unit, and why.

A role comes from the user's key, or else from the name. A unit comes from the first of these that states
one: the value, the user's key, the name, an attribute beside it, the graph, the format's definition.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from flexplace.parsing import limits
from flexplace.parsing.numbers import Numbers
from flexplace.parsing.units import heading, is_missing, quantity
from flexplace.scenario.topology import MOST_JITTER_MS
from flexplace.topology import headings
from flexplace.topology.draft import Attributes, Draft
from flexplace.topology.headings import MEASURES, Meaning, Measure, is_unit, meaning_as, measure_of, unit_for

Measures = dict[Measure, float]
"""What a link states, each in its measure's usual unit."""

PLACEHOLDER_MS = 100_000
"""Rocketfuel writes this where it does not know a latency."""
_ASSUMED, _DEFINED = "assumed", "as the format defines"
_RANGE = re.compile(r"\d\s*[-/]\s*\d|^[<>]")
_OWN_UNIT = re.compile(r"(?:[^\W\d]|%)\s*$")


class Use(NamedTuple):
    """How one value was read."""

    key: str
    measure: Measure
    halved: bool
    unit: str
    why: str
    unit_key: str


class LinkReader:
    """Reads links' attributes, and notes how."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._settings = draft, draft.settings
        self._keys = list(dict.fromkeys(key for record in draft.records for key in record.attributes))
        self._roles = self._assigned()
        # The Topology Zoo's exact speed comes first, `delay` before `median_delay`, and `rtt` last.
        ranks = {key: (key != "LinkSpeedRaw", m.round_trip, m.qualified) for key, m in self._roles.items()}
        self._ranks = dict(sorted(ranks.items(), key=lambda item: item[1]))
        self._unit_keys = {key: self._stating_unit_of(key) for key in self._roles}
        self._filled: set[str] = set()
        self._uses: dict[Use, None] = {}
        values = (record.attributes.get(key) for record in draft.records for key in self._roles)
        texts = (value for value in values if isinstance(value, str))
        self._numbers = Numbers(texts, draft.delimiter, self._settings.decimal, "topology.decimal")

    def _assigned(self) -> dict[str, Meaning]:
        typed = {measure: getattr(self._settings, f"{measure}_key", None) for measure in MEASURES}
        named = ((key, headings.meaning_of(key)) for key in self._keys)
        roles = {key: meaning for key, meaning in named if meaning and typed[meaning.measure] is None}
        for measure, name in typed.items():
            if name is not None and name.casefold() != "none":
                meaning = meaning_as(measure, key := self._draft.named(f"{measure}_key", self._keys))
                roles[key] = replace(meaning, unit=meaning_as(measure, name).unit or meaning.unit)
        return roles

    def _stating_unit_of(self, key: str) -> list[str]:
        """The attributes, of a link or of the graph, that may: its own, its measure's, and a bare `unit`."""
        stating = [(name, unit_for(name)) for name in dict.fromkeys([*self._keys, *self._draft.graph])]
        own = [name for name, of in stating if of == heading(key)[0]]
        akin = [name for name, of in stating if measure_of(of or "") == self._roles[key].measure]
        return own + akin * bool(measure_of(key)) + [name for name, of in stating if of == ""]

    def read(self, attributes: Attributes) -> Measures:
        """Each measure comes from its first role, with which any of the same rank must agree.

        Raises a ValueError that names the attribute.
        """
        filled = {key for key, value in attributes.items() if not is_missing(value)}
        self._filled |= filled
        if "LinkSpeed" in filled and _RANGE.search(str(attributes["LinkSpeed"])):
            self._draft.say("a LinkSpeed that is a range counts as no bandwidth")
            filled.remove("LinkSpeed")
        measures: Measures = {}
        uses: list[Use] = []
        for key in filter(filled.__contains__, self._ranks):
            measure = self._roles[key].measure
            first = next((use.key for use in uses if use.measure == measure), key)
            if self._ranks[key] == self._ranks[first]:
                uses.append(use := self._use(key, attributes))
                if measures.setdefault(measure, number := self._number(use, attributes[key])) != number:
                    cure = f", or set topology.{measure}_key to one" * (measure != "distance")
                    raise ValueError(f"{key}: disagrees with {first}; keep only one{cure}")
        for use in uses:
            if use.why == _ASSUMED and measures[use.measure]:
                self._refuse_a_guess(use, measures[use.measure], uses)
            if use.measure != "distance" or "latency" not in measures:
                self._uses[use] = None
        if measures.get("loss", 0) >= 1:
            raise ValueError("this link loses every packet; remove it, or set `loss_key: none` in `topology`")
        if measures.get("bandwidth") == 0:
            self._draft.say("a bandwidth of 0 counts as none given")
            del measures["bandwidth"]
        return measures

    def most_latency(self, links: Iterable[Attributes]) -> float:
        """Of any of their attributes that can give one. Raises a ValueError."""
        keys = [key for key, role in self._roles.items() if role.measure == "latency"]
        given = ((key, link) for link in links for key in keys if not is_missing(link.get(key)))
        return max((self._number(self._use(key, link), link[key]) for key, link in given), default=0)

    def _use(self, key: str, attributes: Attributes) -> Use:
        meaning, stated = self._roles[key], self._settings.round_trip
        halved = meaning.measure == "latency" and (meaning.round_trip if stated is None else stated)
        return Use(key, meaning.measure, halved, *next(self._units(key, attributes)))

    def _units(self, key: str, attributes: Attributes) -> Iterator[tuple[str, str, str]]:
        """Each statement of the value's unit, the strongest first, with its reason and its attribute."""
        measure = self._roles[key].measure
        if isinstance(value := attributes[key], str) and _OWN_UNIT.search(value):
            yield "", "as each value says", ""
        if unit := getattr(self._settings, f"{measure}_unit"):
            yield unit, f"as topology.{measure}_unit says", ""
        if unit := self._roles[key].unit:
            yield unit, "as its name says", ""
        for holder, whose in ((attributes, ""), (self._draft.graph, "the file's ")):
            for name in self._unit_keys[key]:
                unit = str(holder.get(name)).strip()
                # A bare `unit` may be that of another column.
                fits = unit_for(name) or (is_unit(measure, unit) and (unit[1:] or measure != "bandwidth"))
                if fits and not is_missing(unit):
                    yield unit, f"as {whose}{name} says", name
        if measure in self._draft.defined_units:
            yield self._draft.defined_units[measure], _DEFINED, ""
        yield MEASURES[measure].unit, _ASSUMED, ""

    def _number(self, use: Use, value: object) -> float:
        scale, usual, _ = MEASURES[use.measure]
        try:
            if isinstance(value, list):
                raise ValueError(f"this link has a list of {len(value)} values; keep one, such as their mean")
            if isinstance(value, str):
                number = self._numbers.read(value, scale, use.unit)
            else:
                number = quantity(value, scale, use.unit)
            if number > (most := MOST_JITTER_MS if use.measure == "jitter" else limits.PRICE):
                raise ValueError(f"{value!r} is past the limit of {most:g} {usual}")
        except ValueError as error:
            cure = f", or set topology.{use.measure}_unit" if use.unit and "not a unit" in str(error) else ""
            raise ValueError(f"{use.key}: {error}{cure}") from None
        return number / 2 if use.halved else number

    def _refuse_a_guess(self, use: Use, number: float, beside: list[Use]) -> None:
        """The usual unit is not taken where the link itself suggests another."""
        other = ""
        if use.measure == "loss" and (number >= 1 or {"bw", "delay"} <= set(self._keys)):
            other = "percent"  # as Mininet has it
        elif use.measure == "jitter":
            other = next((latency.unit for latency in beside if latency.measure == "latency"), "")
        if other and MEASURES[use.measure].scale(other) != 1:
            keys = f"`{use.measure}_unit: {other}`, `{use.measure}_unit: {use.unit}`"
            raise ValueError(
                f"{use.key}: {number:g} names no unit, and can mean two things; set {keys}"
                f" or `{use.measure}_key: none` under `topology`"
            )

    def unread(self) -> list[str]:
        """The links' attributes that hold something, and gave no link anything."""
        read = {key for use in self._uses for key in (use.key, use.unit_key)}
        return sorted(
            self._filled - read - ({"LinkSpeed", "LinkSpeedUnits"} if "LinkSpeedRaw" in read else read)
        )

    def unread_of_graph(self) -> list[str]:
        read = {use.unit_key for use in self._uses}
        assumed = any(use.why == _ASSUMED for use in self._uses)
        return sorted(key for key in self._draft.graph if key not in read and (assumed or not unit_for(key)))

    def unit_unstated(self, measure: Measure) -> bool:
        return any(use.measure == measure and use.why in (_ASSUMED, _DEFINED) for use in self._uses)

    def reading(self) -> list[str]:
        """A line for each column or attribute that was read."""
        return [
            f"{use.measure}: {use.key}{', halved' * use.halved}, in {use.unit or 'the unit'} ({use.why})"
            for use in sorted(self._uses, key=lambda use: list(MEASURES).index(use.measure))
        ]

    def notes(self) -> Iterator[str]:
        yield from self._numbers.notes
        read = {use.measure for use in self._uses}
        for key, measure, halved, unit, why, _ in self._uses:
            (scale, usual, _), named = MEASURES[measure], self._roles[key].unit
            if why == _ASSUMED and key != "dist":  # topohub's, in km
                yield f"{key} names no unit; read as {unit}. If that is wrong, set topology.{measure}_unit"
            elif why == _DEFINED and unit != usual:
                yield f"{key} was read in {unit}, {why}"
            elif unit and is_unit(measure, named) and scale(unit) != scale(named):
                yield f"{key} was read in {unit}, {why}, and not in {named}"
            if re.search("[a-z]Bps$", key) and unit == "Bps" == named:  # the capital may only start a word
                yield f"warning: {key} was read in bytes a second; if it is bits, set `bandwidth_unit: bit/s`"
            if halved:
                yield "round-trip times were halved to give one-way latency"
                if read & set(headings.ROUGH):
                    yield "warning: jitter and loss were taken for each direction, and not halved"
            elif measure == "latency" and (said := self._draft.round_trip_remark(key)):
                cure = "set topology.round_trip to true or false"
                yield f"warning: {key} was read as one-way, despite {said!r}; {cure}"
        for setting, measure in {"round_trip": "latency", **{f"{m}_unit": m for m in MEASURES}}.items():
            if getattr(self._settings, setting) and measure not in read:
                yield f"topology.{setting} has no effect, as no link's {measure} was read"
        for key in self.unread():
            if (rough := measure_of(key)) in headings.ROUGH and getattr(
                self._settings, f"{rough}_key"
            ) == "none":
                yield (
                    f"topology.{rough}_key is none, as it is for a run that release 0.1.0 stored;"
                    f" set it to {key} to emulate the file's {rough}"
                )
