"""Access points times sites: refused early, and never where the cleaned network would fit."""

import pytest

from benchmarks.traces import NETWORKS
from flexplace.errors import InputError
from flexplace.experiment import prepare
from flexplace.parsing import limits
from flexplace.scenario.settings import scenario_from
from flexplace.topology.draft import Draft

LINE = [(i, i + 1, 2) for i in range(9)]


@pytest.fixture
def nodes_of(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LATENCY_TABLE_CELLS", 100)

    def read(text, **keys):
        (tmp_path / "net").write_text(text)
        topology = {"file": tmp_path / "net", "default_latency_ms": 1}
        scenario = scenario_from({"topology": topology, "demand": {"kind": "constant"}, **keys})
        return len(prepare(scenario).problem.substrate.access_points)

    return read


def written(form, links):
    whole, node, link = NETWORKS[form]
    nodes = "".join(map(node.format, range(max(b for _, b, _ in links) + 1)))
    return whole.replace("<nodes>", nodes).replace("<links>", "".join(link.format(*each) for each in links))


@pytest.mark.parametrize("form", NETWORKS)
def test_refused_before_a_link_is_read(nodes_of, monkeypatch, form):
    monkeypatch.delattr(Draft, "add_link")
    with pytest.raises(InputError, match="11 access points times 11 sites"):
        nodes_of(written(form, [(0, 1, 2), *LINE, (9, 10, 2)]))


@pytest.mark.parametrize("form", NETWORKS)
def test_other_components_do_not_count(nodes_of, form):
    assert nodes_of(written(form, [*LINE, (10, 11, 2), (11, 12, 2)])) == 10


@pytest.mark.parametrize("form", sorted(NETWORKS.keys() - {"SNDlib"}))
def test_a_placeholder_joins_nothing(nodes_of, form):
    assert nodes_of(written(form, [*LINE, (9, 10, 10**8), (10, 11, 2)])) == 10


def test_spellings_of_a_name_count_once(nodes_of):
    assert nodes_of(written("a table", LINE) + "N3,n5,2\nn6 ,n2,2\n") == 10


def test_few_sites_allow_many_nodes(nodes_of):
    assert nodes_of(written("a table", [(i, i + 1, 2) for i in range(49)]), sites=["n0", "n1"]) == 50
