"""Refuses text that is nested too deeply, in a small part of the time that parsing it takes."""

import re

import numpy as np
from numpy.typing import NDArray

from flexplace.parsing import limits
from flexplace.parsing.text import TextFile

_NOT_TAGS = r"(?s)<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|<\?.*?(?:\?>|\Z)"


def check_brackets(file: TextFile, text: str, literals: str) -> None:
    """`literals` is the pattern of strings and comments, in which brackets do not count."""
    letters = _without(literals, text)
    _check(file, letters, np.flatnonzero(letters == ord("[")), np.flatnonzero(letters == ord("]")))


def check_tags(file: TextFile, text: str) -> None:
    letters = _without(_NOT_TAGS, f" {text} ")
    starts, slashes = np.flatnonzero(letters == ord("<")), np.flatnonzero(letters == ord("/"))
    opened = starts[~np.isin(letters[starts + 1], [*b"/!"])]
    closed = slashes[(letters[slashes - 1] == ord("<")) | (letters[slashes + 1] == ord(">"))]
    _check(file, letters, opened, closed)


def _without(literals: str, text: str) -> NDArray[np.uint8]:
    """Their line ends stay, so that lines keep their numbers."""
    plain = re.sub(literals, lambda found: "\n" * found[0].count("\n"), text)
    return np.frombuffer(plain.encode(errors="replace"), np.uint8)


def _check(
    file: TextFile, letters: NDArray[np.uint8], opened: NDArray[np.intp], closed: NDArray[np.intp]
) -> None:
    depths = np.arange(1, len(opened) + 1) - np.searchsorted(closed, opened)
    if len(deep := opened[depths > limits.NESTING]):
        line = 1 + int(np.count_nonzero(letters[: deep[0]] == ord("\n")))
        raise file.error(f"nested deeper than the limit of {limits.NESTING} levels", line)
