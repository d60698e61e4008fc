"""Formats with a record to a line: networkx's edge lists, Rocketfuel, Repetita and SNDlib's native files."""

import ast
import re
import warnings
from collections.abc import Iterator
from functools import lru_cache

from flexplace.parsing import limits, sndlib
from flexplace.parsing.names import tidy
from flexplace.topology.draft import Draft, filled_lines
from flexplace.topology.extent import check_extent, check_extent_of
from flexplace.topology.formats.rows import NUMBER
from flexplace.topology.headings import measures_in

_CITIES = re.compile(rf"(\d+:.{{1,500}}?)\s*->\s*(\d+:.{{1,500}}?)\s+({NUMBER.pattern}|nan)", re.IGNORECASE)
_CCH = re.compile(r"(\d+)\s+@(\S*+)[^>]*->(.*)|-\d+\s.*")
_NETWORKX = re.compile(r"([^{]*[^\s,;|{])[\s,;|]\s*(\{.*\})")
_SNDLIB_LINK = ("capacity", "capacity_cost", "routing_cost", "setup_cost", "modules")


def _lines(draft: Draft, text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (content := line.strip()).startswith("#"):
            if not draft.nodes:
                draft.remark(content)
        elif content:
            yield number, content


def _matches(
    draft: Draft, text: str, pattern: re.Pattern[str], form: str
) -> Iterator[tuple[int, re.Match[str]]]:
    draft.both_ways = True
    for number, line in _lines(draft, text):
        if not (match := pattern.fullmatch(line)):
            raise draft.error(f"expected `{form}`, as in {draft.form}, not {line[:80]!r}", number)
        yield number, match


def read_networkx_edges(draft: Draft, text: str) -> None:
    """What `write_edgelist` writes, with any delimiter. networkx's own reader fails on NumPy's numbers."""
    draft.check_size(links=filled_lines(text))
    heads = re.sub(r"(?m)\{.*|^\s*#.*", "", text).strip("\n")
    delimiter = heads.partition("\n")[0].rstrip(" ")[-1:]
    # A grid's nodes are tuples.
    name = re.compile(rf"[^{delimiter}\n]+" if delimiter in "\t;|," else r"\([^()]*\)(?!\S)|\S+")
    draft.check_names(names := set(name.findall(heads)))
    if draft.refusal(len(names)):
        check_extent_of(draft, text, r"(?m)^([^\s,;|#]+)[ \t,;|]([^\s,;|]+)[ \t,;|](\{.*)")
    for line, match in _matches(draft, text, _NETWORKX, "source target {attributes}"):
        if len(ends := name.findall(match[1])) != 2:
            cure = "if a name holds the delimiter, write the list with another, such as delimiter=';'"
            raise draft.error(f"{match[1][:80]!r} is not two names; {cure}", line)
        if not isinstance(attributes := _attributes(match[2]), dict):
            raise draft.error(f"{match[2][:80]!r} is not a Python dict", line)
        draft.join(ends[0].strip(), ends[1].strip(), attributes, line)


@lru_cache(maxsize=1024)
def _attributes(text: str) -> object:
    """Parsed, and never evaluated."""

    def value(node: ast.expr | None, depth: int) -> object:
        if depth > limits.NESTING:
            raise ValueError
        match node:
            case ast.Constant():
                return node.value
            case ast.Dict():
                pairs = zip(node.keys, node.values, strict=True)
                return {str(value(key, depth + 1)): value(item, depth + 1) for key, item in pairs}
            case ast.List() | ast.Tuple():
                return [value(item, depth + 1) for item in node.elts]
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy")), args=[number]):
                return value(number, depth + 1)
        return node and ast.unparse(node)

    try:
        with warnings.catch_warnings(action="ignore"):
            return value(ast.parse(text, mode="eval").body, 0) if len(text) < limits.LINE_CHARACTERS else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def bare_numbers(draft: Draft, weights: bool = False) -> str:
    """What the number after a link's ends is. Rocketfuel's files tell only by their names."""
    name = draft.file.path.name
    if "latency" in measures_in(name) or ".lat" in draft.file.path.suffixes:
        return "latency"
    if weights or re.search(r"(?<![a-z])(?:weights|wt)(?![a-z])", name.lower()):
        if draft.settings.latency_key is None:
            draft.say(
                f"by its name, {name} holds routing weights or counts, and no latencies;"
                " Rocketfuel has those in latencies.intra and edges.lat"
            )
        return "weight"
    return ""


def read_rocketfuel_cities(draft: Draft, text: str) -> None:
    draft.check_size(links=filled_lines(text))
    links = re.findall(r"(?m)^(\d[^>\n]*) -> (.*) (.+)", text)
    draft.check_names({link[0] for link in links} | {link[1] for link in links})
    key = bare_numbers(draft, weights="edges" in draft.file.path.name.split("."))
    if not key:
        draft.say("its numbers were read as latencies, which Rocketfuel has only in edges.lat")
    draft.defined_units = {"latency": "ms"}
    check_extent(draft, links, lambda at: {key or "latency": links[at][2]})
    draft.label = lambda city: city.partition(":")[2].replace("+", " ")
    for line, match in _matches(draft, text, _CITIES, "ASN:City -> ASN:City number"):
        draft.join(tidy(match[1]), tidy(match[2]), {key or "latency": match[3]}, line)


def read_rocketfuel_cch(draft: Draft, text: str) -> None:
    routers = re.findall(r"(?m)^(\d+)(.*)", text)
    draft.check_size(len(routers), text.count("<"))
    check_extent(draft, [(a, b) for a, rest in routers for b in re.findall(r"<(\d+)>", rest)], lambda _: {})
    external = 0
    for line, match in _matches(draft, text, _CCH, "id @place ... -> <id> <id> ..."):
        if match[1] is None:
            external += 1
            continue
        draft.add_node(match[1], {"label": match[2].replace("+", " ")}, line)
        for neighbour in re.findall(r"<(\d+)>", match[3]):
            draft.add_link(match[1], neighbour, {}, line)
    if external:
        draft.say(f"routers of other networks left out: {external}")


def read_repetita(draft: Draft, text: str) -> None:
    """NODES and EDGES, each with a count and a header. Links name nodes by position."""
    nodes, *links = (filled_lines(part) - 2 for part in re.split(r"\n(?=EDGES)", text, maxsplit=1))
    draft.check_size(nodes, sum(links))
    draft.both_ways, draft.defined_units = True, {"latency": "us", "bandwidth": "kbit/s"}
    if draft.refusal(nodes) and (edges := re.search(r"\nEDGES.*\s+label src dest (.*)", text)):
        check_extent_of(
            draft,
            text[edges.end() :],
            r"\n[^\s#]+ (\d+) (\d+) (.*)",
            lambda own: dict(zip(edges[1].split(), own.split(), strict=False)),
        )
    section, stated = "", {}
    header: list[str] = []
    for line, content in _lines(draft, text):
        words = content.split()
        if opening := re.fullmatch(r"(NODES|EDGES)(?: +(\d{1,12}))?", content):
            section, header = opening[1], []
            stated[section] = opening[2], line
        elif not header:
            header = words
        elif len(words) != len(header):
            raise draft.error(f"expected `{' '.join(header)[:80]}`, not {content[:80]!r}", line)
        elif section == "NODES":
            # A place that is not known is written as 0 0.
            known = any(word.strip("0.") for word in words[1:3])
            draft.add_node(len(draft.nodes), {"label": words[0], "pos": words[1:3] if known else None}, line)
        else:
            draft.add_link(*draft.record(dict(zip(header[1:], words[1:], strict=True)), line))
    for section, found in (("NODES", len(draft.nodes)), ("EDGES", len(draft.records))):
        if section not in stated:
            raise draft.error(f"it has no {section}; is it cut short?")
        if (count := stated[section][0]) and int(count) != found:
            raise draft.error(
                f"{section} says {count}, but {found} follow; is it cut short?", stated[section][1]
            )


def read_sndlib(draft: Draft, text: str) -> None:
    nodes, links = (
        re.split(r"\n\s*\)", f"\n{text}".partition(f"\n{name}")[2], maxsplit=1)[0]
        for name in ("NODES", "LINKS")
    )
    draft.check_size(filled_lines(nodes) - 1, filled_lines(links) - 1)
    if draft.refusal(filled_lines(nodes)):
        check_extent_of(draft, links, r"\n *[^\s#]+ \( (\S+) (\S+) \)()")
    sections = sndlib.sections(draft.file, text)
    for line, (name, *place) in sections["NODES"]:
        draft.add_node(name, {"pos": place or None}, line)
    for line, words in sections["LINKS"]:
        if len(words) < 7:
            raise draft.error("expected `id ( source target ) capacity cost cost cost ( modules )`", line)
        draft.add_link(words[1], words[2], dict(zip(_SNDLIB_LINK, words[3:], strict=False)), line)
    describe_sndlib(draft, sndlib.meta(sections).get("unit", ""), len(sections["DEMANDS"]))


def describe_sndlib(draft: Draft, unit: str, demands: int) -> None:
    if demands and not draft.records:
        raise draft.error(
            "it seems to be an SNDlib demand matrix, as it has no links; give it as demand.file"
        )
    if demands:
        draft.say(f"demands in the file, which a topology does not use: {demands}")
    if unit:
        draft.describe({"capacity unit": unit.replace("PERSEC", "/s")})
