"""The commands. Each calls the public function of its name."""

import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import vmshare_train as api
from vmshare_env import Scenario
from vmshare_env.model.presets import PRESETS
from vmshare_train.cli import options
from vmshare_train.cli.market import DEFAULT_ID, Id, Market, Settings, Vms
from vmshare_train.cli.options import Contents, NoCache, Output, Overwrite, Policies, Seed, Training, Trust, count
from vmshare_train.evaluate.pipeline import OPTIMUM
from vmshare_train.evaluate.suites import SUITES
from vmshare_train.learn.generalist.settings import Settings as Generalist
from vmshare_train.learn.recipe import LEARNERS
from vmshare_train.play.loading import BASELINES, ON_REQUEST, SHIPPED, baselines_of
from vmshare_train.play.wrapped import functions_from
from vmshare_train.report.document import Table
from vmshare_train.report.sweep_figure import PLOTTABLE, PLOTTED
from vmshare_train.studies.audit import BIDDERS, DRAWS
from vmshare_train.studies.benchmark import DEFAULT, FOLDER, SEEDS
from vmshare_train.studies.ceiling_limits import EPISODES
from vmshare_train.studies.compare import REPORT, was_interrupted
from vmshare_train.studies.paper import MARKETS, PAGE
from vmshare_train.studies.sizing_report import SIZING_PAGE

_COMPARED_LEARNERS = ("fvi", "ppo")
# Add no id here: a benchmark that was stored with the default ids could no longer resume in its folder.
_BENCHMARK_IDS = ("VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0", "VMShareBlind-v0", "VMShareCity-v0")

_AGENT = "A built-in agent, generalist, pretrained, a run's folder, an SB3 zip or FILE.py:NAME"
_AUCTION = "opa, puff or FILE.py:NAME. Repeat it to audit several.  [default: the market's]"
_EMBED = "Store your files' data in the dataset: of a file of days, the training days."
_FRESH_START = "The first request has the whole budget and no VMs in transit, whatever its step."
_LEARNER = (
    f"To train: {', '.join(LEARNERS)}, or your train(env, seed) as FILE.py:NAME.  "
    "[default: fvi, unless --policy is given]"
)
_PLOT = f"The panels of the sweep's figure: {', '.join(PLOTTABLE)}.  [default: {','.join(PLOTTED)} and yours]"
_RESUMES = f"Where to write. The same command resumes there.  [default: {FOLDER}]"
_SUITE = f"Fixed markets, episodes and seed: {' or '.join(SUITES)}."
_SWEEP = "Run at each value of a setting, a reader's option or AGENT.SETTING. Two sweeps cross."
_TRANSFER = (
    "Also train on this scenario, and test on the others. "
    "Repeat it, or give FILE.py:NAME of a list, to train your learner on several at once."
)
_PLAYED = "A built-in agent, hindsight, or anything that --policy takes."
_WATCHED = f"{_PLAYED} Repeat it for several.  [default: cmap-tuned, planner]"


def compare(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    policies: Policies,
    contents: Contents,
    training: Training,
    episodes: options.Episodes = None,
    seed: Seed = 0,
    output: Output,
) -> None:
    """Train fvi and ppo, and compare them with cMAP, the other baselines and the optimum.

    fvi is our fitted value iteration, and ppo is Stable-Baselines3's PPO. Each is stored in a folder of its name.
    """
    scenario = market.scenario(env_id)
    agents = policies.named(taken={*baselines_of(scenario), *_COMPARED_LEARNERS})
    learners: dict[str, Any] = {} if training.steps == 0 else {"train": _COMPARED_LEARNERS, "hyper": training.values()}
    run = partial(api.compare, scenario, agents, **learners, **contents.arguments(), episodes=episodes, seed=seed)
    print("Report:", output.fill("compare", run, was_interrupted) / REPORT)


def train(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    algorithm: Annotated[str | None, Option(help="fvi, ppo, a2c or dqn.  [default: fvi]")] = None,
    network: Annotated[str | None, Option(help="For ppo: mlp or station.  [default: mlp]")] = None,
    training: Training,
    seed: Annotated[int | None, count("Equal seeds give equal results.  [default: 0]", 0)] = None,
    output: Output,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out, by its recipe.")] = False,
) -> None:
    """Train a policy and store it."""
    if resume and output.out is None:
        raise ValueError("--resume needs the run's folder as --out")
    recipe: dict[str, Any] = {"algorithm": algorithm, "network": network, "hyper": training.values(), "seed": seed}
    _print_stored(output.fill("train", partial(api.train, market.scenario(env_id), **recipe, resume=resume)))


def train_generalist(
    *,
    markets: Annotated[int, count("Random markets to train on.")] = Generalist.markets,
    updates: Annotated[int, count("Steps of the optimizer.")] = Generalist.updates,
    seed: Seed = 0,
    parallel: Annotated[bool, Option(help="Play the markets in four processes. The result is the same.")] = True,
    output: Output,
) -> None:
    """Train one policy on many random markets, and store it.

    The defaults train the generalist that ships with the package.
    """
    run = partial(api.train_generalist, markets=markets, updates=updates, seed=seed, parallel=parallel)
    _print_stored(output.fill("generalist", run))


def _print_stored(out: Path) -> None:
    print(f"Stored in {out}. Add it to a comparison with --policy {os.path.join('.', out)}")


def paper(
    *, markets: Annotated[int, count("Markets behind each mean.")] = MARKETS, seed: Seed = 0, output: Output
) -> None:
    """Redraw the paper's figures, each as PNG, PDF and CSV."""
    print("Figures:", output.fill("paper", partial(api.paper, markets=markets, seed=seed)) / PAGE)


def benchmark(
    *,
    env_ids: Annotated[
        list[str] | None, Argument(metavar="[ID]...", help="By default every id but Road, or just the file.")
    ] = None,
    suite: Annotated[str | None, Option(metavar="NAME", help=_SUITE)] = None,
    market: Market,
    sweep: Annotated[list[str] | None, Option(metavar="NAME=A,B,C", help=_SWEEP)] = None,
    plot: Annotated[str | None, Option(metavar="METRIC,...", help=_PLOT)] = None,
    contents: Contents,
    agent: Annotated[list[str] | None, Option(metavar="[NAME=]LEARNER", help=_LEARNER)] = None,
    policies: Policies,
    transfer_from: Annotated[list[str] | None, Option(metavar="ID", help=_TRANSFER)] = None,
    seeds: Annotated[int | None, count(f"Training seeds.  [default: {SEEDS}]", 1)] = None,
    training: Training,
    episodes: options.Episodes = None,
    seed: Seed = 0,
    workers: Annotated[int | None, count("Local processes.  [default: one per core]", 1)] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=_RESUMES)] = None,
) -> None:
    """Score scenarios × agents × training seeds.

    Beside a file, the ids take only --set. Without one, they take every flag of the market.
    """
    if suite and (env_ids or any(vars(market).values())):
        raise ValueError(f"the suite {suite} fixes its markets: give no id, file or setting with it")
    trains = training.steps != 0
    if agent and not trains:
        raise ValueError("--steps 0 trains nothing: leave out it or --agent")
    taken = {OPTIMUM, *BASELINES, *LEARNERS}
    learners = functions_from(agent or ([DEFAULT] if trains and not policies.policy else []), taken)
    sample = policies.sample and any(":" in learner for learner in learners.values())
    if sample and not policies.policy:  # it is for the user's learners alone
        policies = Policies()
    api.benchmark(
        None if suite else _markets(env_ids, market),
        learners,
        suite=suite,
        policies=policies.named(taken={*taken, *learners}),
        sample=sample,
        sweep=_sweeps(sweep or []),
        plot=plot,
        **contents.arguments(),
        seeds=seeds,
        episodes=episodes,
        seed=seed,
        hyper=training.values() if trains else None,
        transfer_from=transfer_from,
        out=out,
        workers=workers,
        scheduler=scheduler,
    )


def _markets(env_ids: list[str] | None, market: Market) -> dict[str | None, Callable[..., Scenario]]:
    """For each id, and under None for the file, the function that gives its scenario at a point of the sweep."""
    if not market.demand_flag:
        return {env_id: partial(market.swept, env_id) for env_id in env_ids or _BENCHMARK_IDS}
    plain = Market(settings=market.settings)
    ids: dict[str | None, Any] = {env_id: partial(plain.swept, env_id) for env_id in env_ids or ()}
    return ids | {None: partial(market.swept, DEFAULT_ID)}


def _sweeps(texts: list[str]) -> dict[str, dict[str, Any]] | None:
    """The values of each sweep, by their text."""
    sweeps = {}
    for name, listed in options.by_name("--sweep", texts).items():
        if not listed:
            raise ValueError(f"the sweep of {name} has no values: give {name}=A,B,C")
        sweeps[name] = {text: options.parsed_value(text) for text in listed.split(",")}
    return sweeps or None


def ceiling(
    env_id: Id = DEFAULT_ID,
    vms: Vms = None,
    settings: Settings = None,
    episodes: Annotated[int, count("Episodes that are solved with the penalty.")] = EPISODES,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write the figures, as JSON.")] = None,
    overwrite: Overwrite = False,
    files: Annotated[list[Path] | None, Option("--bids", "--traffic", "--sessions", hidden=True)] = None,
) -> None:
    """Bound the score that any agent can expect without knowing the future."""
    if files:
        raise ValueError("a ceiling needs a built-in demand: a file has no law from which to redraw its next step")
    scenario = Market(vms=vms, settings=settings).scenario(env_id)
    api.ceiling(scenario, episodes=episodes, seed=seed, out=out, overwrite=overwrite, quiet=False)


def audit(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    policies: Policies,
    auction: Annotated[list[str] | None, Option(metavar="NAME", help=_AUCTION)] = None,
    bidders: Annotated[int, count("Bidders to sample, each from a test episode.")] = BIDDERS,
    draws: Annotated[int, count("Draws that a lie is chosen on, where play is random.")] = DRAWS,
    seed: Seed = 0,
    output: Output,
) -> None:
    """Measure what a bidder gains by a false bid or a false request.

    --policy also takes a baseline's name. Without it, cmap-paper and cmap-tuned are audited. by-requests always is.
    """
    agents = policies.named(default=["cmap-paper", "cmap-tuned"])
    scenario = market.scenario(env_id)
    run = partial(api.audit, scenario, agents, auctions=auction or None, bidders=bidders, draws=draws, seed=seed)
    print("Report:", output.fill("audit", run) / REPORT)


def size(
    *,
    vm_cost: Annotated[float, Option(metavar="X", help="The cost of one VM for one auction, in the bids' money.")],
    env_id: Id = DEFAULT_ID,
    market: Market,
    max_vms: Annotated[int | None, count("The largest pool to try.  [default: as large as pays]")] = None,
    policies: Policies,
    episodes: Annotated[int | None, count("Tuning episodes, and as many to test.  [default: 50 to 200]")] = None,
    seed: Seed = 0,
    output: Output,
) -> None:
    """Find how many VMs to buy, where they go, and how many sharing saves.

    --vms is today's pool, which is reported beside the best. --policy is the one agent that shares, by default the
    planner. It also takes a baseline's name.
    """
    agent = policies.named(default=["planner"])
    scenario = market.scenario(env_id)
    run = partial(api.size, scenario, agent=agent, vm_cost=vm_cost, max_vms=max_vms, episodes=episodes, seed=seed)
    print("Report:", output.fill("size", run) / SIZING_PAGE)


def advise(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    agent: Annotated[str, Option("--policy", "--agent", metavar="NAME", help=f"{_AGENT}.")] = "planner",
    sample: options.Sample = False,
    trust: Trust = False,
    fresh_start: Annotated[bool, Option("--fresh-start", help=_FRESH_START)] = False,
    seed: Seed = 0,
    no_cache: NoCache = False,
) -> None:
    """Answer live bids with a move and prices, in JSON lines.

    Each line of standard input is a request, such as
    {"step": 0, "placement": [2, 2, 2, 2, 2], "users": [{"station": "0", "vms": 3, "bid": 0.8}]}.
    On a trace, "time": "14:35" may replace the step. With the "state" of an earlier answer, it goes on from
    there, also after a restart. {"reset": true} forgets the earlier requests.
    """
    answers = sys.stdout
    if answers is sys.__stdout__:  # C libraries write to its descriptor, even as the process exits
        answers = os.fdopen(os.dup(1), "w", closefd=False)
        os.dup2(2, 1)
    with redirect_stdout(sys.stderr):  # the notes, and whatever a user's agent prints
        wrapped = api.Wrapped(agent, deterministic=not sample, trusted=trust)
        controller = api.Controller(market.scenario(env_id), wrapped, seed=seed, fresh_start=fresh_start)
        for answer in controller.serve(sys.stdin.buffer):
            print(answer, file=answers, flush=True)


def watch(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    agent: Annotated[list[str] | None, Option(metavar="NAME", help=_WATCHED)] = None,
    gif: Annotated[Path | None, Option(metavar="FILE", help="Write a GIF instead of playing in the terminal.")] = None,
    steps: Annotated[int, count("Stop after this many steps.", 1)] = 200,
    fps: Annotated[float, Option(min=0.1, max=50, metavar="N", help="Steps per second.")] = 4,
    trust: Trust = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Play agents side by side on one test episode."""
    scenario = market.scenario(env_id)
    agents = [api.Wrapped(one, trusted=trust) for one in agent] if agent else None
    api.watch(scenario, agents, gif=gif, steps=steps, fps=fps, seed=seed, overwrite=overwrite)


def record(
    *,
    env_id: Id = DEFAULT_ID,
    market: Market,
    agent: Annotated[str, Option(metavar="NAME", help=_PLAYED)] = "hindsight",
    episodes: Annotated[int, count("Training episodes to record.", 1)] = 100,
    dataset: Annotated[str | None, Option(metavar="ID", help="[default: vmshare/SCENARIO-AGENT-v0]")] = None,
    embed_files: Annotated[bool, Option("--embed-files", help=_EMBED)] = False,
    trust: Trust = False,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder of datasets.  [default: Minari's]")] = None,
    overwrite: Overwrite = False,
    no_cache: NoCache = False,
) -> None:
    """Write an agent's episodes as a local Minari dataset."""
    where: dict[str, Any] = {"dataset": dataset, "embed_files": embed_files, "out": out, "overwrite": overwrite}
    api.record(market.scenario(env_id), api.Wrapped(agent, trusted=trust), episodes=episodes, seed=seed, **where)


def list_all() -> None:
    """List the environments and the built-in agents."""
    Table("Environments", ["id", "scenario"], [[env_id, str(Scenario(env_id))] for env_id in PRESETS]).print()
    print("Agents:", ", ".join([*BASELINES, *ON_REQUEST, *SHIPPED]))


_IN_ORDER = compare, train, train_generalist, paper, benchmark, ceiling, audit, advise, size, watch, record
COMMANDS: dict[str, Any] = {command.__name__.replace("_", "-"): command for command in _IN_ORDER} | {"list": list_all}
