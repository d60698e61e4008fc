"""GML. networkx's reader refuses the repeated labels and links of published files, and gives no lines."""

import html
import re

from flexplace.parsing.nesting import check_brackets
from flexplace.topology.draft import Draft
from flexplace.topology.extent import check_extent_of

_LITERALS = r'#(?<![^\s\[\]"]#)[^\n]*|"[^"]*"?'
_TOKEN = re.compile(_LITERALS + r'|[\[\]]|[^\s\[\]"]+')
_LINK = r'edge\s*\[\s*(?:id \S+\s+)?source "?([^\s"]+)"?\s+target "?([^\s"\]]+)([^\]]*)'
_ENTITY = re.compile(r"&#?\w{1,10};")

Block = tuple[str, dict[str, object], int]
"""Its key, its attributes and its first line."""


def read_gml(draft: Draft, text: str) -> None:
    nodes, links = (len(re.findall(rf"{key}\s*\[", text)) for key in ("node", "edge"))
    draft.check_size(nodes, links)
    if draft.refusal(nodes):
        check_extent_of(draft, re.sub(r"#[^\n\"]*\n", "\n", text), _LINK)
    check_brackets(draft.file, text, _LITERALS)
    blocks: list[Block] = [("", {}, 1)]
    key: str | None = None
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        token = match[0]
        if token.startswith("#"):
            if not draft.records:
                draft.remark(token)
            continue
        if key is None and token == "]" and len(blocks) > 1:
            _close(draft, blocks)
        elif key is None:
            if not (token[0].isalpha() or token[0] == "_"):
                raise draft.error(f"expected a GML key, not {token[:50]!r}; check the quotes before it", line)
            key = token
        elif token == "[":
            blocks.append((key.lower() if len(blocks) < 3 else key, {}, line))
            key = None
        elif token == "]" or token.count('"') == 1:
            raise draft.error(f"{key[:50]} has no value, or its quotation mark is never closed", line)
        else:
            kind, attributes, _ = blocks[-1]
            if key in ("id", "source", "target") and key in attributes and kind in ("node", "edge"):
                raise draft.error(f"a second {key} in one {kind}; is a bracket missing?", line)
            _put(attributes, key, _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"')))
            key = None
    if len(blocks) > 1 or key is not None:
        raise draft.error(
            "the file ends before this is closed; is it cut short?", blocks[-1][2] if key is None else line
        )


def _put(attributes: dict[str, object], key: str, value: str) -> None:
    """networkx writes a list as one key repeated, and marks a list of one."""
    earlier = attributes.get(key)
    if isinstance(earlier, list):
        earlier.append(value)
    elif (
        earlier in (None, "_networkx_list_start")
        or key in ("label", "name")
        or (earlier == value and key != "pos")
    ):
        attributes[key] = value
    else:
        attributes[key] = [earlier, value]


def _close(draft: Draft, blocks: list[Block]) -> None:
    kind, attributes, line = blocks.pop()
    around = [key for key, _, _ in blocks[1:]]
    if around == ["graph"] and kind == "node":
        draft.add_node(attributes.get("id"), attributes, line)
    elif around == ["graph"] and kind == "edge":
        draft.add_link(attributes.pop("source", None), attributes.pop("target", None), attributes, line)
    elif not around and kind == "graph":
        if kind in blocks[0][1]:
            raise draft.error("a second graph starts here; keep one to a file", line)
        draft.both_ways = attributes.get("directed") == "1"
        draft.describe(attributes)
    blocks[-1][1][kind] = attributes
