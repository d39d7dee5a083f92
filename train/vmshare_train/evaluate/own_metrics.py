"""A user's metrics, `f(sales, info)`. They are measured by replaying the stored moves, so no agent plays again."""

import math
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from vmshare_baselines.agents.simple import Random
from vmshare_baselines.protocol import play
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Moves
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import SharedSales, StationSale
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.metrics import METRICS
from vmshare_train.evaluate.result_types import AgentRow
from vmshare_train.play.loading import load_name

OwnMetric: TypeAlias = Callable[[list[StationSale], dict[str, Any]], float]
OwnMetrics: TypeAlias = Mapping[str, OwnMetric]

_COLUMNS = ("scenario", "agent", "seed", "episode", "env_seed", "group", "optimum")
_TRIAL_EPISODES = 2


def own_metrics(given: Any, eval_sets: Iterable[EvaluationSet]) -> OwnMetrics:
    """The argument `metrics`, loaded. Each is tried on every market, with no moves and with random ones."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f'metrics must map names to functions, as in {{"energy": energy}}, not {given!r:.80}')
    metrics = {
        name: load_name(one) if isinstance(one, str) and ":" in one else one for name, one in (given or {}).items()
    }
    ours = [*AgentRow.__annotations__, *(metric.key for metric in METRICS), *_COLUMNS]
    ours += ["training_steps", "training_seconds"]
    taken = {*ours, *(f"{name}_{part}" for name in (*ours, *metrics) for part in ("value", "low", "high"))}
    for name, metric in metrics.items():
        if not isinstance(name, str) or not name or name in taken:
            raise ValueError(f"a metric cannot be named {name!r}: choose a name that no key or column of results has")
        if not callable(metric):
            raise ValueError(f"the metric {name!r} must be a function f(sales, info), not {metric!r:.80}")
    for eval_set in eval_sets if metrics else ():
        scenario = eval_set.scenario
        log = play(scenario, Random(scenario, 0).act, eval_set.first_seed, _TRIAL_EPISODES).log
        assert log
        for episode in range(_TRIAL_EPISODES):
            moves = log.moves(episode)
            measured(scenario, eval_set.first_seed + episode, [0 * moves, moves], metrics)
    return metrics


def measured(scenario: Scenario, seed: int, plays: Sequence[Moves], metrics: OwnMetrics) -> Floats:
    """Each metric's mean over the auctions of one episode, for each play of it: of shape (plays, metrics)."""
    markets = Markets(scenario, len(plays))
    markets.reset([seed] * len(plays))
    shared = SharedSales(markets.episode(0))
    means = np.zeros((len(plays), len(metrics)))
    for step, moves in enumerate(np.stack(plays, 1).astype(np.int64), 1):
        markets.step(moves)
        auctions, moves_made = divmod(step, scenario.moves_per_auction)
        if not moves_made:
            where = f"at auction {auctions} of the episode with seed {seed}"
            values = [
                [_value(name, metric, list(sales), markets.info(n), where) for name, metric in metrics.items()]
                for n, sales in enumerate(shared.at(auctions - 1, markets.last_supplies()))
            ]
            means += np.divide(values, scenario.horizon)
    return means


def _value(name: str, metric: OwnMetric, sales: list[StationSale], info: dict[str, Any], where: str) -> float:
    try:
        value = metric(sales, info)
    except Exception as error:
        own_frames = traceback.extract_tb(error.__traceback__)[1:2]
        line = "".join(f" ({Path(frame.filename).name}, line {frame.lineno})" for frame in own_frames)
        # With a cause, the command would print a traceback. Python shows the error all the same.
        raise ValueError(f"the metric {name!r} raised {error!r}{line} {where}")  # noqa: B904
    if not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
        raise ValueError(f"the metric {name!r} must give a finite number, but gave {value!r:.80} {where}")
    return float(value)
