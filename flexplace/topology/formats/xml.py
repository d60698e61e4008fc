"""GraphML, and the XML of SNDlib, TOTEM and FNSS."""

import re
from collections.abc import Iterator
from typing import Any

from flexplace.parsing.markup import Element, elements
from flexplace.topology.draft import Draft
from flexplace.topology.extent import check_extent_of, numbers_in
from flexplace.topology.formats.lines import describe_sndlib
from flexplace.topology.headings import meaning_of

# A link's ends, and the rest of it.
_LINKS = {
    "edge": r'<edge (?:id="[^"]*" )?source="([^"]*)" target="([^"]*)"([^<]*(?:<data [^<]*</data>\s*)*+)',
    "link": r'<link\b[^>]*>\s*<(?:source|from)(?:>| node=")([^<"]*)[^>]*>\s*'
    r'<(?:target|to)(?:>| node=")([^<"]*)([^<]*(?:<(?!/link>)[^<]*)*+)',
}


def _elements(draft: Draft, text: str, link: str, *others: str) -> Iterator[Element]:
    # TOTEM lists each link again with its routing weight.
    topology = text.partition("<igp")[0]
    nodes, links = (len(re.findall(rf"<{tag}[\s>]", topology)) for tag in ("node", link))
    draft.check_size(nodes, links)
    if draft.refusal(nodes):
        # GraphML names an attribute once, and then refers to it by an id.
        keys = (dict(re.findall(r'([\w.]+)="([^"]*)', key)) for key in re.findall(r"<key [^>]*", text))
        names = {key.get("id"): key["attr.name"] for key in keys if "attr.name" in key}
        check_extent_of(
            draft,
            re.sub(r"(?s)<!--.*?(?:-->|\Z)", "", topology),
            _LINKS[link],
            lambda own: {names.get(key, key): number for key, number in numbers_in(own).items()},
        )
    return elements(draft.file, text, "node", link, *others)


def read_graphml(draft: Draft, text: str) -> None:
    names: dict[str, str] = {}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}, "graph": {}}
    graphs = 0
    for element in _elements(draft, text, "edge", "key", "graph", "hyperedge"):
        tag, given = element.tag, element.attributes
        if tag == "hyperedge":
            raise draft.error("a hyperedge is not a link; write a node with a link to each end", element.line)
        if tag == "key":
            name = names[given.get("id", "")] = given.get("attr.name", given.get("id", ""))
            if meaning_of(name):
                draft.remark(*(f"{name} {desc.text}" for desc in element.below("desc")))
            for kind, values in defaults.items():
                if given.get("for", "all") in (kind, "all"):
                    values.update((name, default.text) for default in element.below("default"))
            continue
        keyed = (
            (data.attributes.get("key", ""), data.text) for data in element.children if data.tag == "data"
        )
        # yEd keeps the label inside the drawing.
        drawn = [label.text for label in element.below(f"{tag.title()}Label") if label.text]
        attributes = defaults[tag] | ({"label": drawn[0]} if drawn else {})
        attributes |= {names.get(key, key): value for key, value in keyed if value}
        if tag == "graph" and len(element.path) == 1:
            if (graphs := graphs + 1) > 1:
                raise draft.error("a second graph starts here; keep one to a file", element.line)
            draft.both_ways = given.get("edgedefault") == "directed"
            draft.describe(attributes)
        elif tag != "graph" and element.path[-1] == "graph":
            attributes |= given
            if tag == "node":
                draft.add_node(attributes.get("id"), attributes, element.line)
            else:
                draft.add_link(
                    attributes.pop("source", None), attributes.pop("target", None), attributes, element.line
                )


def _tree(element: Element) -> dict[str, Any]:
    """Its XML attributes and its children, as nested attributes. FNSS's children are named properties."""
    return element.attributes | {
        child.attributes.get("name", child.tag) if child.tag == "property" else child.tag: child.text
        or _tree(child)
        for child in element.children
    }


def read_nodes_and_links(draft: Draft, text: str) -> None:
    """SNDlib, TOTEM and FNSS each have a `node` and a `link`, and differ in what stands around them."""
    on_a_map = re.search(r"""coordinatesType\s*=\s*["']geographical""", text)
    unit, demands, routed = "", 0, 0
    for element in _elements(draft, text, "link", "unit", "demand", "topology"):
        tree = _tree(element)
        match element.tag, element.path:
            case "unit", ("domain", *_):
                draft.describe({f"{tree.get('type')} unit": tree.get("value")})
            case "unit", _:
                unit = element.text
            case "demand", _:
                demands += 1
            case "topology", _:
                draft.both_ways = tree.get("linkdefault", "directed") == "directed"
                draft.describe(tree)
            case tag, ("domain", *around) if "topology" not in around:
                routed += tag == "link"
            case "node", _:
                if on_a_map and isinstance(place := tree.pop("coordinates", None), dict):
                    tree |= {"longitude": place.get("x"), "latitude": place.get("y")}
                draft.add_node(tree.get("id"), tree, element.line)
            case _:
                if isinstance(installed := tree.get("preInstalledModule"), dict):
                    tree["capacity"] = installed.pop("capacity", None)
                draft.add_link(*draft.record(tree, element.line))
    describe_sndlib(draft, unit, demands)
    if routed:
        draft.say(f"links whose routing weights and reservable bandwidths were not read: {routed}")
