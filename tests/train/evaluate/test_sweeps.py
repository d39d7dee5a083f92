import copy
import csv
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from vmshare_env import Scenario, read_traffic
from vmshare_train import benchmark
from vmshare_train.report.document import plot_style
from vmshare_train.report.sweep_figure import SweepView, sweep_figure

pytestmark = pytest.mark.filterwarnings("ignore::vmshare_train.evaluate.reliability.UnreliableScoreWarning")

ID = "VMShareDynamic-v0"
CROSSED = {"vms": np.array([5, 2, 3]), "demand.stay": [9, 2]}
TINY = {"horizon": 3, "demand": {"stations": 3}, "episodes": 10, "quiet": True}


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    out = tmp_path_factory.mktemp("crossed")
    return out, benchmark(ID, sweep=CROSSED, plot="return", out=out, workers=1, **TINY)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def test_two_sweeps_cross_and_the_first_keeps_its_released_form(crossed):
    _, results = crossed
    assert results["sweep"] == {"setting": "vms", "values": ["5", "2", "3"]}
    assert results["scenarios"][1]["name"] == f"{ID}, vms=2, demand.stay=9"
    played = [scenario["scenario"]["settings"] for scenario in results["scenarios"]]
    expected = [(vms, 3, stay) for stay in (9, 2) for vms in (5, 2, 3)]
    assert [(one["vms"], one["demand"]["stations"], one["demand"]["stay"]) for one in played] == expected


def test_scores_csv_has_the_point_and_students_interval(crossed):
    out, _ = crossed
    scores = rows_of(out / "scores.csv")
    columns = list(scores[0])
    assert columns[columns.index("privileged_margins") + 1] == "return_low"
    (line,) = (row for row in scores if (row["vms"], row["demand.stay"], row["agent"]) == ("3", "2", "random"))
    own = [
        row for row in rows_of(out / "episodes.csv") if (row["scenario"], row["agent"]) == (line["scenario"], "random")
    ]
    expected = stats.ttest_1samp([float(row["return"]) for row in own], 0).confidence_interval()
    assert (float(line["return_low"]), float(line["return_high"])) == pytest.approx(tuple(expected))
    assert all(0 <= float(row["utilisation_low"]) <= float(row["utilisation_high"]) <= 1 for row in scores)


def test_the_figure_draws_each_mean_at_its_value(crossed):
    _, results = crossed
    with plot_style():
        figure = sweep_figure(results["scenarios"], SweepView(["return", "served"], ["planner", "stay"]))
    assert figure.get_figwidth() == 3.5
    returns, served, *_ = figure.axes
    assert returns.get_title() == "demand.stay = 2"
    by_name = {scenario["name"]: scenario for scenario in results["scenarios"]}
    points = [by_name[f"{ID}, vms={vms}, demand.stay=2"] for vms in (2, 3, 5)]
    assert list(lines_of(returns)["optimum"].get_ydata()) == [point["optimum"] for point in points]
    assert list(lines_of(served)) == ["planner", "stay"]
    stay = lines_of(served)["stay"]
    assert list(stay.get_xdata()) == [2, 3, 5]
    assert list(stay.get_ydata()) == pytest.approx([point["agents"][0]["served"] for point in points])
    assert stay.get_marker() != lines_of(served)["planner"].get_marker()


def test_points_that_divide_by_a_bound_are_hollow(crossed):
    scenarios = copy.deepcopy(crossed[1]["scenarios"][:3])
    scenarios[0]["exact"] = False
    with plot_style():
        figure = sweep_figure(scenarios, SweepView(["score", "return", "served"], ["stay"]))
    hollow = [[list(line.get_xdata()) for line in axes.lines if line.get_mfc() == "white"] for axes in figure.axes]
    assert hollow == [[[5]], [[5]], []]
    assert "upper bound" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.renders
def test_another_view_only_redraws(crossed):
    out, _ = crossed
    before = (out / "sweep.png").read_bytes()
    jobs = {path: path.stat().st_mtime_ns for path in out.glob("jobs/*/*/*")}
    benchmark(ID, sweep=CROSSED, plot=["cost"], show="random,greedy", out=out, **TINY)
    assert (out / "sweep.png").read_bytes() != before
    assert {path: path.stat().st_mtime_ns for path in out.glob("jobs/*/*/*")} == jobs
    assert b"/FontFile2" in (out / "sweep.pdf").read_bytes()
    assert "show='random,greedy'" in json.loads((out / "results.json").read_text())["command"]


def test_names_and_none_follow_the_numbers_at_even_distances(crossed):
    first = crossed[1]["scenarios"][0]
    scenarios = [first | {"point": {"vms": value}} for value in (None, 80, 5, "inf")]
    with plot_style():
        (axes,) = sweep_figure(scenarios, SweepView(["return"], ["stay"])).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["5", "80", "None", "inf"]
    assert list(axes.get_xticks()) == [0, 1, 2, 3]


def test_a_swept_part_keeps_the_scenarios_other_parts(no_processes):
    market = Scenario.of(ID, demand={"stations": 3}, horizon=2)
    results = benchmark(market, sweep={"demand.stay": [4], "move_budget": [None, 1]}, episodes=2, quiet=True)
    played = [scenario["scenario"] for scenario in results["scenarios"]]
    assert [(one["stations"], one["settings"].get("move_budget")) for one in played] == [(3, None), (3, 1)]


def test_a_function_builds_the_market_from_named_values(no_processes):
    def market(values):
        return Scenario(demand={"users": values["crowd"]}, horizon=1)

    results = benchmark(market, sweep={"crowd": {"few": [1, 1], "many": [5, 5, 5]}}, episodes=2, quiet=True)
    found = [(scenario["point"], scenario["scenario"]["stations"]) for scenario in results["scenarios"]]
    assert found == [({"crowd": "few"}, 2), ({"crowd": "many"}, 3)]


@pytest.mark.filterwarnings("ignore")
def test_a_readers_option_is_swept_alike_in_python_and_on_the_command(vmshare, no_processes):
    lines = [f"2024-01-0{day} {hour:02}:00,{hour + 1},{30 - hour}" for day in range(1, 8) for hour in range(24)]
    Path("load.csv").write_text("\n".join(["time,north,south", *lines]))
    reader = partial(read_traffic, "load.csv")
    results = benchmark("VMShare-v0", demand=reader, sweep={"users_per_station": [2, 6]}, horizon=2, episodes=2)
    few, many = (scenario["optimum"] for scenario in results["scenarios"])
    assert few < many
    flags = ["--traffic", "load.csv", "--set", "horizon=2", "--episodes", 2, "--steps", 0, "--out", "out"]
    assert vmshare("benchmark", *flags, "--sweep", "read.users_per_station=2,6")[0] == 0
    on_command = json.loads(Path("out/results.json").read_text())["scenarios"]
    assert [scenario["optimum"] for scenario in on_command] == [few, many]
    assert results["scenarios"][1]["name"] == "load.csv, users_per_station=6"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"vms": [2]}, "vms": 3}, "vms is given twice"),
        ({"sweep": {"demand.stay": [2]}, "demand": {"stay": 3}}, "demand.stay is given twice"),
        ({"sweep": {"bids": ["a"]}, "demand": partial(read_traffic, "none.csv", bids="b")}, "bids is given twice"),
        ({"sweep": {"vms": [2], "horizon": [2], "lookahead": [1]}}, "lookahead is a third sweep"),
        ({"sweep": {"vms": [2]}, "plot": "retrun"}, "unknown metric to plot 'retrun'"),
        ({"sweep": {"vms": [2]}, "show": ["mine"]}, "unknown agent to show 'mine'"),
        ({"sweep": {"vms": 2}}, "a list of values"),
        ({"sweep": {"vms": []}}, "has no values"),
        ({"sweep": {"capacity": [[1, 2]]}}, "numbers, names or None"),
        ({"sweep": {"vmz": [2]}}, "unknown setting 'vmz'"),
        ({"sweep": {"read.minutes": [2]}}, "needs a reader"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        benchmark(ID, out=tmp_path / "out", **arguments)
    assert not list(tmp_path.rglob("*.json"))
