"""XML with line numbers. Nothing is expanded or fetched, and depth is bounded."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from flexplace.parsing import limits
from flexplace.parsing.nesting import check_tags
from flexplace.parsing.text import TextFile

_CHUNK = 2**18


@dataclass(slots=True)
class Element:
    tag: str
    """Without its namespace."""
    attributes: dict[str, str]
    line: int
    path: tuple[str, ...]
    """The tags around it, from the root."""
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def below(self, tag: str) -> Iterator["Element"]:
        """The elements with this tag, at any depth."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.below(tag)


def elements(file: TextFile, text: str, *tags: str) -> Iterator[Element]:
    """Each element with one of these tags, as it closes. What lies outside them all is not kept."""
    check_tags(file, text)
    opened: list[tuple[Element, list[str]]] = []
    closed: list[Element] = []
    parser = expat.ParserCreate(namespace_separator=" ")

    def start(name: str, attributes: dict[str, str]) -> None:
        line = parser.CurrentLineNumber
        if len(opened) >= limits.NESTING:  # "/>" in a value can hide a level from the quick check
            raise file.error(f"nested deeper than the limit of {limits.NESTING} levels", line)
        path = (*opened[-1][0].path, opened[-1][0].tag) if opened else ()
        opened.append((Element(name.rpartition(" ")[2], attributes, line, path), []))

    def end(_: str) -> None:
        element, pieces = opened.pop()
        element.text = "".join(pieces).strip()
        if element.tag in tags:
            closed.append(element)
        elif any(tag in tags for tag in element.path):
            opened[-1][0].children.append(element)

    def characters(piece: str) -> None:
        opened[-1][1].append(piece)

    def refuse(*_: object) -> None:
        raise file.error(
            "XML entity and attribute declarations are refused, as they can expand without end; remove them",
            parser.CurrentLineNumber,
        )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = characters
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    # The text is decoded already, and a declaration is an error anywhere but on the first line.
    text = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)
    for at in range(0, len(text) + 1, _CHUNK):
        try:
            parser.Parse(text[at : at + _CHUNK], at + _CHUNK > len(text))
        except expat.ExpatError as error:
            raise file.error(f"not valid XML: {expat.ErrorString(error.code)}", error.lineno) from None
        yield from closed
        closed.clear()
