"""How many VMs, and where?"""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from vmshare_env.model.given_env import wrappers_of
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.store.files import claimed, write_all_or_none
from vmshare_train.store.terminal import progress, recorded_call, tolerant_output
from vmshare_train.studies.sizing import Sizing, Study
from vmshare_train.studies.sizing_report import SIZING_FILES, sizing_report


def size(
    env: Any = "VMShare-v0",
    *,
    vm_cost: float,
    agent: Any = "planner",
    max_vms: int | None = None,
    episodes: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Sizing:
    """Find the pool of VMs with the most profit, where its VMs go, and how many VMs sharing saves.

    The pool is chosen on tuning episodes, and all figures come from test episodes.

    Args:
        env: an environment id, a `Scenario`, or an environment. Its own pool is reported beside the best.
        vm_cost: the cost of one VM for one auction, in the bids' unit of money.
        agent: a baseline's name, or any agent that `compare` takes and that fits every pool. An `Agent` that is
            already built fits only one: give its class or its run's folder.
        max_vms: the largest pool to try, up to 20,000. By default the range widens until the best lies inside.
        episodes: how many tune, and how many others test. By default from 200 down to 50, as the market grows.
        seed: picks the episodes, as in `compare`.
        out: a folder for the report, its tables and its figures. By default none is written.
        overwrite: replace the results that `out` holds already.
        quiet: print nothing.
        **settings: any setting of the environment but `split`. Unless it is given, `start` is "proportional".

    Returns:
        A `Sizing`, with the best pool `vms`, its `profit`, each station's usual `placement` and `peak`, and
        `vms_without_sharing`: the pool that the best fixed placement needs for the same return, or None.

    Raises:
        ValueError: an argument is invalid, the agent does not fit every pool, or a trace was read with neither
            `load_per_user` nor `users_per_station`.
        FileExistsError: `out` holds results, and `overwrite` is false.

    Warns:
        UserWarning: the best pool is `max_vms`, a policy was trained for other pools, or the intervals are not to
            be trusted. The result repeats it among its `caveats`.
    """
    scenario = scenario_to_test(env, settings)
    if isinstance(agent, Mapping):
        if len(agent) != 1:
            raise ValueError(f"size takes one agent, but {len(agent)} are given: run it once for each")
        (agent,) = agent.values()
    study = Study(scenario, vm_cost, max_vms, episodes, seed)
    given = {"agent": agent if isinstance(agent, str) else ..., "vm_cost": vm_cost, "max_vms": max_vms}
    command = recorded_call("size", scenario.preset, **given, episodes=episodes, seed=seed, settings=scenario.settings)
    with nullcontext() if out is None else claimed(Path(out), SIZING_FILES, overwrite), tolerant_output():
        with progress("Pools", None, quiet) as advance:
            sizing = study.run(agent, wrappers_of(env, settings), advance)
        report = sizing_report(sizing, study.scenario, command)
        if out is not None:
            write_all_or_none(Path(out), report.files())
        if not quiet:
            report.print()
    return sizing
