"""Above which fee does migration pay? `python benchmarks/lending.py FOLDER`, which holds Milan's and the cabs' files.

At each fee the planner is tuned, and plays the same test episodes as `stay`. It prints the table, and draws the figure.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vmshare_baselines import Planner
from vmshare_baselines.agents.simple import Stay
from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Scenario, read_positions, read_sessions, read_traffic
from vmshare_train.evaluate.statistics import student_ratio
from vmshare_train.report.document import BLUE, GREEN, GREY, ORANGE, PINK

FEES = (0.02, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 1)
TICKS = (0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 1)
EPISODES = 120


def markets(folder: Path) -> dict[str, Scenario]:
    towers = read_positions(folder / "sf-towers.csv")
    cabs = read_sessions(folder / "sf-cabs.csv", positions=towers, zones=12, users=50, minutes=1, hours=4)
    return {
        "Dynamic": Scenario("VMShareDynamic-v0"),
        "Road": Scenario("VMShareRoad-v0"),
        "Milan": Scenario(demand=read_traffic(folder / "milan-25-squares.csv"), vms=100),
        "Cabs": Scenario(demand=cabs, positions=cabs.centres, vms=30, migration_cost=0.1),
    }


def returns(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Of `stay` and of the tuned planner."""
    test, seed = Purpose.TEST.scenario(scenario), Purpose.TEST.seed(0)
    stay, planner = (play(test, agent.act, seed, EPISODES) for agent in (Stay(scenario), Planner.tuned(scenario)))
    return stay.returns, planner.returns


def percent_more(ours: np.ndarray, theirs: np.ndarray, scenario: Scenario) -> np.ndarray:
    """With its paired interval. Episodes that replay one day count as one."""
    days = [episode.day for episode in Purpose.TEST.episodes(scenario, 0, EPISODES)]
    groups = np.unique(days, return_inverse=True)[1] if len(set(days)) > 1 else None
    return 100 * np.array(student_ratio(ours - theirs, theirs, groups))


def measure(name: str, scenario: Scenario) -> list[list[np.ndarray]]:
    """For each fee: what migration adds to lending, and what lending alone earns above migration alone."""
    _, only_moving = returns(scenario)
    rows = []
    for fee in FEES:
        only_lending, both = returns(scenario.replace(lending_cost=fee))
        rows.append([percent_more(both, only_lending, scenario), percent_more(only_lending, only_moving, scenario)])
        print(name, fee, *np.round(rows[-1], 2), flush=True)
    return rows


def draw(measured: dict[str, list[list[np.ndarray]]], out: Path) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    left, right = panels = figure.subplots(1, 2)
    for (name, rows), colour in zip(measured.items(), (BLUE, ORANGE, GREEN, PINK), strict=True):
        for axes, (value, low, high) in zip(panels, np.transpose(rows, (1, 2, 0)), strict=True):
            axes.plot(FEES, value, "o-", color=colour, label=name, markersize=4)
            axes.fill_between(FEES, low, high, color=colour, alpha=0.25, linewidth=0)
    left.set_yscale("symlog", linthresh=1)
    left.set(title="What migration adds to lending", ylabel="Change in return", yticks=[0, 1, 3, 10, 30])
    left.set_ylim(bottom=-0.2)
    left.legend(frameon=False)
    right.set(title="Lending alone, against migration alone")
    for axes in panels:
        axes.set(xscale="log", xlabel="Fee for a VM and auction (the mean bid is 0.5)")
        axes.set_xticks(TICKS, map(str, TICKS))
        axes.yaxis.set_major_formatter("{x:g}%")
        axes.minorticks_off()
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("docs/lending.png"))
    given = parser.parse_args()
    draw({name: measure(name, market) for name, market in markets(given.folder).items()}, given.out)
