"""What is particular to a format, and files that can be read in two ways."""

import json
import re

import pytest

from flexplace.errors import InputError
from flexplace.parsing import limits, progress
from flexplace.topology.graph import Edge
from flexplace.topology.sources import read_topology

REPETITA = """NODES 2
label x y
Graz 15.44 47.07
Linz 14.29 48.31

EDGES 2
label src dest weight bw delay
l0 0 1 5 2500000 900
l1 1 0 5 2500000 900
"""
SNDLIB = """?SNDlib native format; type: network; version: 1.0
NODES (
  West ( 10.00 0.00 )
  East ( 11.00 0.00 )
)
LINKS (
  L1 ( West East ) 0.00 0.00 3.00 0.00 ( 155.00 10.00 622.00 30.00 )
)
DEMANDS (
  D1 ( West East ) 1 5.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P0 ( L1 )
  )
)
"""
SNDLIB_XML = """<network><networkStructure><nodes coordinatesType="{}">
<node id="West"><coordinates><x>10</x><y>0</y></coordinates></node>
<node id="East"><coordinates><x>11</x><y>0</y></coordinates></node></nodes>
<links><link id="L1"><source>West</source><target>East</target></link></links></networkStructure></network>"""
ONE_DEGREE_MS = pytest.approx(111.19492664 / 200)
TRIANGLE = (Edge("0", "1", 4), Edge("0", "2", 6), Edge("1", "2", 3))
# Its ends fit as ids and as positions, and give other links.
SHUFFLED = {
    "multigraph": False,
    "nodes": [{"id": 2}, {"id": 1}, {"id": 0}],
    "links": [{"source": 0, "target": 1, "delay": 4}, {"source": 1, "target": 2, "delay": 3}],
}


def notes(network):
    return "\n".join(network.notes)


def test_repetita_has_names_places_microseconds_and_kilobits(topology):
    network = topology(REPETITA)
    assert network.links == (Edge("Graz", "Linz", 0.9, 2500),)
    assert network.positions["Graz"] == (15.44, 47.07)
    assert "not read: weight" in notes(network) and "parallel" not in notes(network)


def test_sndlib_has_latencies_only_on_a_map_and_no_capacity_that_is_not_installed(topology):
    network = topology(SNDLIB)
    assert network.links == topology(SNDLIB_XML.format("geographical")).links
    assert network.links == (Edge("East", "West", ONE_DEGREE_MS),)
    assert "modules, routing_cost" in notes(network) and "demands in the file" in notes(network)
    assert topology(SNDLIB_XML.format("pixel")).links == (Edge("East", "West"),)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("as1.weights.intra", "a b 400"),
        ("edges", "1:a -> 1:b 400"),
        ("edges.wt", "1:a -> 1:b 400"),
    ],
)
def test_rocketfuels_weights_are_no_latencies(save, experiment, name, line):
    network = read_topology(save(line, name))
    assert network.links == (Edge("a", "b"),) and "routing weights" in notes(network)
    assert experiment(topology={"file": name, "latency_key": "weight"}).network.links[0].latency_ms == 400


def test_bare_numbers_in_a_file_of_any_other_name_are_latencies_with_a_note(topology):
    assert "has no header; read as source, target, latency" in notes(topology("a b 4\n"))
    assert "only in edges.lat" in notes(topology("1:a -> 1:b 4\n"))


@pytest.mark.parametrize(
    "text",
    [
        "0,4,6\n4,0,3\n6,3,0\n",
        "3\n0 4 6\n4 0 3\n6 3 0\n",
        "0.1\t4\t6\n4\t0.2\t3\n6\t3\t0.1\n",
        ",0,1,2\n0,0,4,6\n1,4,0,3\n2,6,3,0\n",
        ",4.0,6.0\n4.0,,3.0\n6.0,3.0,\n",
        ",2,0,1\n2,0,6,3\n0,6,0,4\n1,3,4,0\n",
        "3 3\n0 1 4\n0 2 6\n1 2 3\n",
        "3\n0 1 4\n0 2 6\n1 2 3\n",
        "0 1 4\n0 2 6\n1 2 3\n",
        "% sym\n0 1 4 # first\n0\t2 6\n1 2 3\n",
    ],
)
def test_numbers_alone(topology, text):
    assert topology(text).links == TRIANGLE


def test_counts_are_not_the_names_of_a_matrix(topology):
    assert topology("3 2\n2 1 4\n3 1 5\n").links == (Edge("1", "2", 4), Edge("1", "3", 5))


def test_a_matrix_says_whether_it_holds_round_trips_or_draws_a_warning(topology, save):
    text = "Source,Graz,Linz\nGraz,,8\nLinz,8,\n"
    assert topology(text).links[0].latency_ms == 8 and "warning: " in notes(topology(text))
    assert "warning: " not in notes(topology(text, round_trip=False))
    assert read_topology(save(text, "pings/ping_times.csv")).links[0].latency_ms == 4


def test_an_uneven_matrix_with_gaps_and_a_row_of_its_own(topology):
    network = topology("one-way delay,A,B,C\na,0,9,-1\nB,5,0,2\nC,0,2,0\nD,7,,\nMean,6,5,2\n")
    assert network.links == (Edge("A", "B", 5), Edge("A", "D", 7), Edge("B", "C", 2))
    assert "two directions differ, of which the quicker was kept: 1 (A - B, 5 and 9 ms)" in notes(network)
    assert "not both: 1 (D)" in notes(network) and "not read: 1 (Mean)" in notes(network)
    assert "read as no link: 1 (A - C)" in notes(network)


@pytest.mark.parametrize(
    ("corner", "value", "latency_ms"), [("", 1, None), ("traffic", 50, None), ("Distance (km)", 600, 3)]
)
def test_a_matrix_of_something_else(topology, corner, value, latency_ms):
    assert topology(f"{corner},a,b\na,0,{value}\nb,{value},0\n").links == (Edge("a", "b", latency_ms),)


@pytest.mark.parametrize(
    ("text", "message", "settings", "links"),
    [
        ("0,4,6\n5,0,3\n6,3,0\n", "`layout: matrix` or `layout: links`", {"layout": "matrix"}, TRIANGLE),
        (
            "3 2\n0 1\n1 2\n",
            "line 1: this can be a link, or counts",
            {"layout": "links"},
            (Edge("0", "1"), Edge("1", "2"), Edge("2", "3")),
        ),
        (
            "client,east,west\nann,4,6\n",
            "`layout: matrix`",
            {"layout": "matrix"},
            (Edge("ann", "east", 4), Edge("ann", "west", 6)),
        ),
        (
            "p,q,cost\na,b,4\n",
            "columns are: 1 'p'; 2 'q'; 3 'cost'. Name them by heading or position, as in `topology:"
            " {file: file, source_key: 1, target_key: 2, latency_key: 3, latency_unit: ms}`",
            {"source_key": 1, "target_key": 2, "latency_key": 3, "latency_unit": "ms"},
            (Edge("a", "b", 4),),
        ),
        ("a b 1 4 9\n", "it has no header", {"latency_key": 4}, (Edge("a", "b", 4),)),
        ("1|2|-1\n", "latency_key to none", {"latency_key": "none"}, (Edge("1", "2"),)),
        (
            json.dumps(SHUFFLED),
            "`link_ends: ids`",
            {"link_ends": "ids"},
            (Edge("0", "1", 4), Edge("1", "2", 3)),
        ),
        (
            json.dumps(SHUFFLED),
            "positions`",
            {"link_ends": "positions"},
            (Edge("0", "1", 3), Edge("1", "2", 4)),
        ),
        ('[{"p": "a", "q": "b"}]', "among p; q", {"source_key": "p", "target_key": "q"}, (Edge("a", "b"),)),
    ],
)
def test_what_has_two_readings_is_refused_with_the_keys_that_settle_it(
    topology, text, message, settings, links
):
    with pytest.raises(InputError, match=re.escape(message)):
        topology(text)
    assert topology(text, **settings).links == links


def test_json_with_names_for_ids_and_other_words_for_ends(topology):
    link = {"source": "a", "destination": "b", "delay": 2}
    text = json.dumps({"nodes": [{"name": "a"}, {"name": "b"}], "edges": [link]})
    assert topology(text).links == (Edge("a", "b", 2),)


def test_an_edge_list_is_never_run(topology, tmp_path):
    network = topology(f"(0, 0) (0, 1) {{'delay': 2, 'x': open({str(tmp_path / 'made')!r}, 'w')}}\n")
    assert network.links == (Edge("(0, 0)", "(0, 1)", 2),) and not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REPETITA.rpartition("l1")[0], "line 6: EDGES says 2, but 1 follow"),
        (REPETITA.replace("l1 1 0", "l1 1 7"), "line 9: a link ends at '7'"),
        (SNDLIB.partition(")\nDEMANDS")[0], "line 6: LINKS is never closed"),
        ('<!DOCTYPE n [<!ENTITY e SYSTEM "net.csv">]>' + SNDLIB_XML, "entity"),
        ("New York Reno {'delay': 2}\n", "line 1: 'New York Reno' is not two names"),
        ("a b {'delay': 2}\nb c {'delay': }\n", "line 2"),
        (",4,6\n4,,3\n6,3,\n", "line 1: this row can hold values, or numbers that name nodes"),
        ("4 9\n0 1 5\n1 2 5\n", "3 nodes and 2 links follow"),
        (",a,b,c\na,0,1,2\nb,1,0,3\nc,2,slow,0\n", "line 4: latency: 'slow' is not a number"),
    ],
)
def test_faults_are_refused_by_place(topology, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        topology(text)


@pytest.mark.parametrize(
    "text",
    [
        "graph [ ? " + "edge [ ] " * 300,
        "<graphml><<" + "<edge />" * 300,
        '{"links": [?' + '{"source": 0},' * 300,
        "a b {}\n?\n" + "a b {}\n" * 300,
        "source,target\n,b\n" + "a,b\n" * 300,
        ",a,b,c,d,e\n" + "".join(f"{name},1,1,1,1,?!\n" for name in "abcde"),
    ],
    ids=["gml", "graphml", "json", "edge list", "table", "matrix"],
)
def test_size_is_checked_before_the_first_link_is_read(topology, monkeypatch, text):
    monkeypatch.setattr(limits, "LINKS", 10)
    with pytest.raises(InputError, match="past the limit of 10 links"):
        topology(text)


@pytest.mark.parametrize(
    ("top", "form"),
    [
        ("source,target,delay\n", "n{0},m{0},?!"),
        ("a b {}\n", "n{0} m{0} {{?}}"),
        ("", "1:n{0} -> 1:m{0} 4"),
        ("?SNDlib\nNODES (\n", "n{0} ( 1 1 )"),
    ],
    ids=["table", "edge list", "rocketfuel", "sndlib"],
)
def test_nodes_are_counted_before_the_first_link_is_read(topology, monkeypatch, top, form):
    monkeypatch.setattr(limits, "NODES", 10)
    with pytest.raises(InputError, match="file: past the limit of 10 nodes"):
        topology(top + "\n".join(map(form.format, range(20))))


@pytest.mark.parametrize(
    ("harmless", "deeper"),
    [('graph [ ? "{0}\n" # {0}', "a ["), ("<graphml>&<!--{0}\n--><![CDATA[{0}]]><b/><b></b>", "<a>")],
    ids=["gml", "xml"],
)
def test_nesting_is_checked_before_parsing(topology, harmless, deeper):
    with pytest.raises(InputError, match="line 3: nested deeper"):
        topology(harmless.format(deeper * 40) + "\n" + deeper * 32)


def test_long_reading_shows_the_time_left(topology, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    topology("source,target\na,b\nb,c\n")
    assert re.search(r"reading \S+: 35% done, about .* left", capsys.readouterr().err)


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,latencyMicros\na,b,1500\n",
        "src,dst,Latency (RTT; ms)\na,b,3\n",
        "src,dst,latency\na,b,1500\n\n# latency in us\n",
        ",From,a,b,c\n0,a,0,1.5,2\n1,b,1.5,0,3\n2,c,2,3,0\n",
    ],
)
def test_as_other_tools_write_a_latency(topology, text):
    assert topology(text).links[0] == Edge("a", "b", 1.5)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("src,dst,delay,bandwidthBps\na,b,1,8000\n", "bandwidthBps was read in bytes"),
        ("src,dst,delay_up,km\na,b,1,50\n", "no latency was read; if delay_up"),
        ("src,dst,delay\na,b,1\nb,c,1\na,c,0\n", "1 of 3 links take no time"),
    ],
)
def test_doubts_draw_a_warning(topology, text, warning):
    assert f"warning: {warning}" in "\n".join(topology(text).notes)


def test_a_value_beside_the_latency_that_speaks_of_round_trips_draws_a_warning(topology):
    typed = topology("src,dst,latency_ms,type\na,b,8,rtt\n")
    assert "read as one-way, despite 'rtt'" in "".join(typed.notes)
    assert "one-way" not in "".join(topology("src,dst,latency_ms\nping,pong,8\n").notes)
