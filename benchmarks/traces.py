"""Ten million rows load within 3 times the engine's own read of the file, and under 1 GB.

An input past a limit is refused within 3 s.

python -m benchmarks.traces [--rows 10000000] [--shape NAME ...] [--no-limits | --only-limits]
"""

import argparse
import gzip
import math
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet

import flexplace.demand.rows  # noqa: F401  (imports are not timed, on either side)
from benchmarks.memory import peak_bytes
from flexplace.errors import InputError
from flexplace.experiment import prepare
from flexplace.parsing import limits
from flexplace.scenario.settings import scenario_from

NODES = 100
NAMES = [f"n{node:02}" for node in range(NODES)]
START = np.datetime64("2024-03-01T00:00:00", "ms")
MOST_RATIO, MOST_BYTES, MOST_REFUSAL_SECONDS = 3, 10**9, 3
TRIES = 2
# How each shape writes a row.
SHAPES = {
    "table": ("time,node,requests\n", "<time>,<node>,<requests>\n"),
    "shuffled": ("time,node,requests\n", "<time>,<node>,<requests>\n"),
    "log": ("time,node\n", "<time>Z,<node>\n"),
    "unix": ("time,node\n", "<time>,<node>\n"),
    "access-log": (
        "",
        '<node> - - [<day>/Mar/2024:<clock> +0000] "GET /a.html HTTP/1.1" 200 512 "-" "curl/8"\n',
    ),
    "json-lines": ("", '{"time": "<time>Z", "node": "<node>", "requests": <requests>}\n'),
    "parquet": ("", ""),
}
# A file with its <nodes> and <links>, a node, and a link.
NETWORKS = {
    "a table": ("source,target,latency_ms\n<links>", "", "n{},n{},{}\n"),
    "a networkx list": ("<links>", "", "n{} n{} {{'delay': {}}}\n"),
    "JSON": (
        '{"links": [<links>{"source": 0, "target": 1}]}',
        "",
        '{{"source": {}, "target": {}, "delay": {}}},\n',
    ),
    "GML": ("graph [\n<nodes><links>]", "node [ id {} ]\n", "edge [ source {} target {} delay {} ]\n"),
    "GraphML": (
        '<graphml><key id="d0" for="edge" attr.name="delay"/><graph><nodes><links></graph></graphml>',
        '<node id="{}"/>\n',
        '<edge source="{}" target="{}"><data key="d0">{}</data></edge>\n',
    ),
    "FNSS": (
        '<topology linkdefault="undirected"><nodes><links></topology>',
        '<node id="{}"/>\n',
        '<link><from>{}</from><to>{}</to><property name="delay">{}</property></link>\n',
    ),
    "Repetita": (
        "NODES\nlabel x y\n<nodes>EDGES\nlabel src dest delay\n<links>",
        "n{} 0 0\n",
        "l {} {} {}\n",
    ),
    "SNDlib": ("NODES (\n<nodes>)\nLINKS (\n<links>)\n", "n{} ( 1 1 )\n", "l ( n{} n{} ) {} 0 0 0 ( )\n"),
    "Rocketfuel": ("<links>", "", "1:n{} -> 1:n{} {}\n"),
}
LOGS = ("log", "unix", "access-log")


def _tables(shape: str, rows: int) -> Iterator[pa.Table]:
    random = np.random.default_rng(1)
    order = random.permutation(rows) if shape == "shuffled" else np.arange(rows)
    for part in np.array_split(order, max(1, rows // 1_000_000)):
        if shape in LOGS:  # no millisecond comes twice
            times, nodes, counts = (
                START + 7 * part,
                random.integers(NODES, size=len(part)),
                np.ones_like(part),
            )
        else:
            times, nodes, counts = (
                START + part // NODES * 300_000,
                part % NODES,
                random.integers(1, 500, len(part)),
            )
        yield pa.table({"time": times, "node": pa.array(NAMES).take(nodes), "requests": counts})


def write(path: Path, shape: str, rows: int) -> int:
    """Returns the number of requests written."""
    if shape == "parquet":
        pyarrow.parquet.write_table(table := pa.concat_tables(_tables(shape, rows)), path)
        return pc.sum(table["requests"]).as_py()
    (header, row), total = SHAPES[shape], 0
    with path.open("wb") as file:
        file.write(header.encode())
        for table in _tables(shape, rows):
            times = table["time"].cast(
                pa.int64() if shape == "unix" else pa.timestamp("ms" if shape == "log" else "s"), safe=False
            )
            cells = {name: table[name].cast(pa.string()) for name in ("node", "requests")}
            cells["time"] = stamps = times.cast(pa.string())
            cells["day"], cells["clock"] = (
                pc.utf8_slice_codeunits(stamps, *part) for part in ((8, 10), (11, 19))
            )
            pieces = (cells.get(piece, piece) for piece in re.split("[<>]", row))
            for lines in pc.binary_join_element_wise(*pieces, "").chunks:
                file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
            total += pc.sum(table["requests"]).as_py()
    return total


def engine_read(path: Path, shape: str) -> float:
    """The processor seconds of pyarrow's own call for this format."""
    start = time.process_time()
    if shape == "access-log":
        spaces = pyarrow.csv.ParseOptions(delimiter=" ")
        pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(autogenerate_column_names=True), spaces)
    else:
        readers = {"parquet": pyarrow.parquet.read_table, "json-lines": pyarrow.json.read_json}
        readers.get(shape, pyarrow.csv.read_csv)(path)
    return time.process_time() - start


def load(path: Path, use: str = "demand") -> tuple[float, int, int | str]:
    """Processor seconds, the process's peak bytes, and the requests read or the refusal."""
    usual = {"topology": {"kind": "line", "nodes": NODES}, "demand": {"kind": "constant"}}
    scenario = scenario_from(usual | {use: {"file": path}})
    pa.array([0])  # this imports pandas, where that is installed
    start = time.process_time()
    try:
        demand = prepare(scenario).demand
    except InputError as error:
        return time.process_time() - start, peak_bytes(), str(error)
    return time.process_time() - start, peak_bytes(), sum(int(vector.sum()) for vector in demand)


def _repeated(path: Path, first: str, piece: str, times: int) -> None:
    """Members of a gzip file can follow one another, which makes a huge file quick to write."""
    path.write_bytes(gzip.compress(first.encode()) + gzip.compress(piece.encode(), 1) * times)


def past_limits(path: Path) -> Iterator[str]:
    """Writes each input to `path` in turn, and gives its name."""
    header, wide = "time,node,requests\n", ",".join(str(node**2 % 9 + 1) for node in range(NODES))
    rows = "".join(f"{index},{NAMES[index % NODES]},{index % 97}\n" for index in range(100_000))
    path.write_text(header + rows)
    os.truncate(path, limits.TRACE_BYTES + 1)
    yield "bytes"
    _repeated(path, header, rows.replace("\n", " " * 100 + "\n"), 2 * limits.TRACE_BYTES // (112 * 100_000))
    yield "bytes unpacked, twice over"
    _repeated(path, header, rows, 2 * limits.TRACE_COUNTS // 100_000)
    yield "rows, twice over"
    _repeated(path, header, rows, limits.TRACE_COUNTS // 100_000 + 1)
    yield "rows, just over"
    piece = "".join(f"{index},{wide}\n" for index in range(1000))
    _repeated(path, f"time,{','.join(NAMES)}\n", piece, limits.TRACE_COUNTS // (1000 * NODES) + 1)
    yield "counts of a wide table"
    path.write_bytes(gzip.compress(b"\n" * 2**24) * 200)
    yield "gzip's ratio"
    path.write_text(header + rows * 100 + "x" * limits.LINE_CHARACTERS)
    yield "a line, after 10 million"
    path.write_text(header + rows * 100 + f"{limits.ROUNDS},n00,1\n")
    yield "rounds, in the last of 10 million rows"
    with pyarrow.parquet.ParquetWriter(
        path, (table := pa.table({"time": np.zeros(10**7, np.int8)})).schema
    ) as file:
        for _ in range(limits.TRACE_COUNTS // len(table) + 1):
            file.write_table(table)
    yield "rows of Parquet"


def networks_past_limits(path: Path) -> Iterator[str]:
    """In each format, the link that passes a limit comes last."""
    few = [(i % 1000, i // 1000) for i in range(limits.LINKS + 1)]
    line, most_sites = [(i, i + 1) for i in range(limits.NODES)], math.isqrt(limits.LATENCY_TABLE_CELLS)
    for limit, pairs in (
        ("links", few),
        ("nodes", few[:910_000] + line),
        ("sites, 200,000 links", few[:180_000] + line[:most_sites]),
        ("sites, 930,000 links", few[:910_000] + line[:most_sites]),
    ):
        for name, (whole, node, link) in NETWORKS.items():
            nodes = "".join(map(node.format, range(max(map(max, pairs)) + 1)))
            links = "".join(link.format(a, b, (a + b) % 5000 / 100) for a, b in pairs)
            path.write_text(whole.replace("<nodes>", nodes).replace("<links>", links))
            yield f"{name}: {limit}"
    for name, level in (("JSON", "["), ("GML", "a [ "), ("GraphML", "<a>")):
        whole, _, link = NETWORKS[name]
        links = "".join(link.format(a, b, 1.5) for a, b in few[:930_000])
        path.write_text(whole.replace("<nodes>", "").replace("<links>", links + level * limits.NESTING))
        yield f"{name}: nesting"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--shape", choices=SHAPES, nargs="*", default=SHAPES, help="only these")
    parser.add_argument("--no-limits", action="store_true")
    parser.add_argument("--only-limits", action="store_true")
    options, missed = parser.parse_args(), []
    # A fresh process for each step, so that each peak is its own.
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "trace")
        for shape in () if options.only_limits else options.shape:
            written = pool.submit(write, path, shape, options.rows).result()
            # In turns, as a shared host's speed drifts.
            tries = [
                (pool.submit(engine_read, path, shape).result(), *pool.submit(load, path).result())
                for _ in range(TRIES)
            ]
            engine, seconds, peaks, read = zip(*tries, strict=True)
            ratio = min(seconds) / min(engine)
            times = f"engine {min(engine):4.1f} s  load {min(seconds):4.1f} s  ratio {ratio:3.1f}"
            print(f"{shape:11} {times}  {max(peaks) / 1e6:4.0f} MB  read {read[0]} of {written}", flush=True)
            missed += [shape] * (ratio > MOST_RATIO or max(peaks) >= MOST_BYTES or {*read} != {written})
        inputs = {"demand": past_limits(path), "topology": networks_past_limits(path)}
        for use, names in () if options.no_limits else inputs.items():
            for name in names:
                spent, _, refusal = pool.submit(load, path, use).result()
                print(f"{name:39} {spent:4.1f} s  {str(refusal).rpartition('trace:')[2][-70:]}", flush=True)
                missed += [name] * (spent > MOST_REFUSAL_SECONDS or "limit" not in str(refusal))
    print(f"FAIL: {'; '.join(missed)}" if missed else "PASS")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
