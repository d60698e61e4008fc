"""Refuses a network that is too large for its scenario, from a glance at its links' ends.

A glance may miss links, which only makes the network seem smaller. The exact check comes after cleaning.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from flexplace.errors import InputError
from flexplace.parsing.names import from_spreadsheet, tidy
from flexplace.topology.draft import Attributes, Draft, Record
from flexplace.topology.roles import PLACEHOLDER_MS, LinkReader

_NAMED_NUMBER = re.compile(r"""(\w+)["']?[\s:>=]+["']?(?:np\.\w+\()?(\d[\d.,]*(?<!,)(?:[eE][-+]?\d+)?)""")


def check_extent(
    draft: Draft, links: Sequence[Any], own: Callable[[int], Attributes], keys: Sequence[Any] = (0, 1)
) -> None:
    """Each of `links` has its ends at `keys`, and `own` gives the attributes of the link at an index."""
    if not draft.refusal(len(links) + 1):
        return
    codes: defaultdict[object, int] = defaultdict(count().__next__)
    ends = np.array([np.fromiter(map(codes.__getitem__, map(itemgetter(key), links)), int) for key in keys])
    if not draft.refusal(len(codes)):
        return
    # A link's weight is its place, so that the forest says which links it is made of.
    firsts = np.unique(ends[0] * len(codes) + ends[1], return_index=True)[1]
    graph = coo_array((firsts + 1, tuple(ends[:, firsts])), (len(codes),) * 2)
    forest = csgraph.minimum_spanning_tree(graph).tocoo()
    parts = csgraph.connected_components(forest, directed=False)[1]
    largest = parts == np.bincount(parts).argmax()
    # Spellings of one name may yet be united.
    names = {from_spreadsheet(tidy(str(name))).casefold() for name, at in codes.items() if largest[at]}
    if refusal := draft.refusal(len(names)):
        tree = forest.data[largest[forest.row]].astype(int) - 1
        if _are_all_kept(draft, [own(at) for at in tree.tolist()]):
            raise refusal


def _are_all_kept(draft: Draft, links: list[Attributes]) -> bool:
    """A link with a placeholder latency is dropped, which may split the network."""
    try:
        reader = LinkReader(replace(draft, records=[Record("", "", link, 0) for link in links], notes={}))
        return reader.most_latency(links) < PLACEHOLDER_MS
    except (ValueError, InputError):  # which the full reading places
        return False


def numbers_in(text: str) -> dict[str, str]:
    """The attributes of a link that is yet to be parsed: each number, by the word before it."""
    return dict(_NAMED_NUMBER.findall(text))


def check_extent_of(
    draft: Draft, text: str, link: str, own: Callable[[str], Attributes] = numbers_in
) -> None:
    """For the pattern of a `link`, whose groups are its ends and then the text of its attributes."""
    links = re.findall(link, text)
    check_extent(draft, links, lambda at: own(links[at][2]))
