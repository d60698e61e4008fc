"""Run directories, journals and a calibration that the release wrote open whole."""

import json
from pathlib import Path

import pytest
import yaml

import flexplace
from tests.harness import Results
from tests.harness import flexplace as command
from tests.release import served

CALIBRATION_RUN = "calibration/calibration-runs/65536"


def same(cost):
    return pytest.approx(cost, rel=1e-12)


def assert_holds(rebuilt, stored):
    """Line for line, but a line may have gained keys."""
    for now, before in zip(rebuilt, stored, strict=True):
        expected = before | ({"cost": same(before["cost"])} if "cost" in before else {})
        assert {key: now[key] for key in before} == expected


@pytest.mark.parametrize("name", ["simulated", "live", "killed"])
def test_a_run_is_read_reported_and_compared(written, name):
    run, stored = flexplace.RunReader(written / name), Results(written / name)
    assert run.summary == (None if name == "killed" else stored.summary)
    assert list(run.rounds()) == stored.rounds != []
    assert list(run.actions()) == stored.actions != []
    assert [each.sum() for each in run.demand()] == [sum(line["demand"].values()) for line in stored.rounds]

    command("report", run.path)
    assert all(f'"{line["kind"]}"' in (run.path / "report.html").read_text() for line in stored.actions)

    totals = {row["policy"]: row["total"] for row in flexplace.compare_run(run.path, ["onth"]).rows}
    assert totals["(this run)"] == same(sum(line["cost"]["total"] for line in stored.rounds))
    if name != "killed":  # where an operator chose
        assert totals["onth"] == same(stored.summary["cost"]["total"])


def test_a_stored_scenario_gives_the_stored_rounds(written, tmp_path):
    stored, again = Results(written / "simulated"), Results(tmp_path / "again")
    command("simulate", stored.path / "scenario.yaml", "--out", again.path)
    assert again.summary["cost"] == same(stored.summary["cost"])
    assert_holds(again.rounds, stored.rounds)
    assert [(a["round"], a["kind"], a["from"], a["to"]) for a in again.actions] == [
        (a["round"], a["kind"], a["from"], a["to"]) for a in stored.actions
    ]


def test_a_live_run_costs_the_same_when_simulated_on_its_demand(written):
    stored = Results(written / "live")
    assert stored.simulated().summary["cost"] == same(stored.summary["cost"])


@pytest.mark.parametrize("name", ["live", "killed", "forecast", CALIBRATION_RUN])
def test_a_controller_goes_on_from_a_journal(written, tmp_path, name):
    stored, rebuilt = Results(written / name), Results(tmp_path / "out")
    with served.controlling(stored.path, rebuilt.path) as ask:
        status = json.loads(ask("/status")[1])
        assert_holds(rebuilt.rounds, stored.rounds)
        assert_holds(rebuilt.actions, stored.actions)

    assert status["round"] == len(stored.rounds)
    assert status["cost"]["total"] == same(sum(line["cost"]["total"] for line in stored.rounds))
    if name == "killed":
        assert status["action"].items() >= {"kind": "migrate", "source": "c", "target": "a"}.items()
        assert status["wanted"] == {"active": ["a"], "inactive": ["d"]}
        assert (status["paused"], status["drained"]) == (True, ["b"])
    else:
        assert status["action"] is None


def test_a_calibration_prices_a_scenario(written, tmp_path):
    costs = json.loads((written / "calibration" / "calibration.json").read_text())["costs"]
    block = (written / "calibration" / "costs.yaml").read_text()
    assert yaml.safe_load(block) == {"costs": costs}

    scenario = tmp_path / "priced.yaml"
    scenario.write_text(f"topology: {{kind: line, nodes: 3}}\ndemand: {{kind: constant}}\n{block}")
    priced = flexplace.prepare(flexplace.load_scenario(scenario)).problem.costs
    assert {key: getattr(priced, key) for key in costs if key != "load"} | {"load": "linear"} == costs


def test_a_calibrations_run_keeps_its_policy(written, tmp_path):
    run = written / CALIBRATION_RUN
    assert "flexplace.live.by_hand:Stay" in (run / "scenario.yaml").read_text()
    changes = ["rounds=300", "demand={kind: constant, requests: {a: 9}}"]
    experiment = flexplace.prepare(flexplace.load_scenario(run / "scenario.yaml", changes))
    assert flexplace.simulate(experiment, tmp_path / "again")["actions"] == {}


def test_a_sweep_goes_on_where_the_release_left_it(written):
    finished, results = written / "sweep" / "finished.jsonl", written / "sweep" / "results.csv"
    lines, table = finished.read_text().splitlines(keepends=True), results.read_text()
    finished.write_text("".join(lines[:3]))
    scenario = flexplace.load_scenario(Path(__file__).with_name("inputs") / "ring.yaml")
    flexplace.sweep(scenario, written / "sweep", {"costs.migration": [20, 60]}, ["onth"], seeds=2, workers=1)

    assert [json.loads(line)["key"] for line in finished.read_text().splitlines()] == [
        json.loads(line)["key"] for line in lines
    ]
    assert results.read_text().splitlines()[0].startswith(table.splitlines()[0])


def test_forecast_repeats_the_releases_run_only_when_asked_to(written):
    run = written / "forecast"
    stored = Results(run)

    def played(*changes):
        again = flexplace.prepare(flexplace.load_scenario(run / "scenario.yaml", changes))
        rounds = list(flexplace.play(again.problem, again.make_policy(), flexplace.RunReader(run).demand()))
        return [each.cost.total for each in rounds], [each.expected_saving for each in rounds if each.actions]

    costs, savings = played("policy.version=0.1")
    assert costs == same([line["cost"]["total"] for line in stored.rounds])
    assert savings == pytest.approx([line["expected_saving"] for line in stored.actions])
    assert played()[1] != pytest.approx(savings)


# Today's forecast may happen to decide as the release did, so `never-move` stands for one that does not.
@pytest.mark.parametrize("policy", ["forecast", "never-move"])
def test_todays_policy_takes_up_a_journal_that_ends_in_an_action_of_the_releases(written, tmp_path, policy):
    stored, rebuilt = Results(written / "forecast"), Results(tmp_path / "out")
    scenario = stored.path / "scenario.yaml"
    scenario.write_text(scenario.read_text().replace("name: forecast", f"name: {policy}"))
    journal = stored.path / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    last_begun = max(number for number, line in enumerate(lines) if json.loads(line)["type"] == "begin")
    journal.write_text("".join(lines[: last_begun + 1]))
    rounds = stored.rounds[: stored.actions[-1]["round"]]
    with served.controlling(stored.path, rebuilt.path) as ask:
        status = json.loads(ask("/status")[1])
        assert_holds(rebuilt.rounds, rounds)
        assert_holds(rebuilt.actions, stored.actions[:-1])

    assert status["cost"]["total"] == same(sum(line["cost"]["total"] for line in rounds))
    assert status["action"].items() >= {"kind": "create", "target": "d"}.items()


def test_a_sweep_of_forecast_goes_on_only_with_the_releases_policy(written):
    out, ring = written / "forecast-sweep", Path(__file__).with_name("inputs") / "ring.yaml"
    first, second = (out / "finished.jsonl").read_text().splitlines(keepends=True)
    (out / "finished.jsonl").write_text(first)
    with pytest.raises(flexplace.InputError, match="holds a sweep with other settings"):
        flexplace.sweep(flexplace.load_scenario(ring), out, {}, ["forecast"], seeds=2, workers=1)

    earlier = flexplace.load_scenario(ring, ["policy={name: forecast, version: 0.1}"])
    flexplace.sweep(earlier, out, {}, ["forecast"], seeds=2, workers=1)
    added, expected = json.loads((out / "finished.jsonl").read_text().removeprefix(first)), json.loads(second)
    assert (added["key"], added["outcome"]["total"]) == (expected["key"], same(expected["outcome"]["total"]))
