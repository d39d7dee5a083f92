"""Read a benchmark's files back, or say what is damaged in them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from vmshare_baselines.protocol.service import Service
from vmshare_baselines.protocol.timeline import Timeline, sampled_auctions, sampled_stations
from vmshare_env.checks import known
from vmshare_train.benchmarking.plan import OPTIMUM, Job
from vmshare_train.benchmarking.work import RESULT
from vmshare_train.evaluation.outcomes import OptimalReturns, Outcome
from vmshare_train.io.schema import OrNull, check_schema, reporting_damage_in
from vmshare_train.io.storage import read_json
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import CURVE, SCENARIO, TUNING_CURVE

_SETTINGS = {
    "vmshare": str,
    "scenarios": [{"name": str, "id": str, "settings": dict}],
    "behaviour?": {str: str},
    "training": {str: dict},
    "transfer": OrNull(str),
    "versions?": [{"vmshare": str}],
    "reported?": [str],
}
_TRAINING = {
    "steps": int,
    "seconds": float,
    "curve": CURVE,
    "scenario?": SCENARIO,
    "recipe?": {"hyper": dict},
    "tuning_curve?": TUNING_CURVE,
}
_OUTCOME = {
    "tuning": OrNull({"grid": {str: list}, "chosen": dict, "trials": int}),
    "training": OrNull(_TRAINING),
    "play?": OrNull(str),
    "shaping?": OrNull(bool),
    "scores?": CURVE,
    "caveats?": [str],
}


def read_settings(path: Path) -> dict[str, Any]:
    settings = read_json(path)
    with reporting_damage_in(path):
        check_schema(settings, _SETTINGS)
        by_scenario = (int,) * len(settings["scenarios"])
        check_schema(settings, {"episodes": by_scenario, "seed": by_scenario})
        for recipe in settings["training"].values():
            Recipe.from_json(recipe | {"seed": 0})  # each job has its own
    return settings


def check_result(folder: Path, job: Job) -> None:
    """Refuse a job's stored result if it is damaged."""
    read = read_optimal_returns if job.agent == OPTIMUM else read_outcome
    read(folder, job)


def read_optimal_returns(folder: Path, job: Job) -> OptimalReturns:
    episodes = job.eval_set.episodes
    by_step = (float,) * job.eval_set.scenario.horizon
    with _result_in(folder) as data:
        check_schema(data, {"optimum": (float,) * episodes, "groups": (int,) * episodes, "revenue_by_step": by_step})
        _check_fields(data, OptimalReturns)
    return OptimalReturns.from_json(data)


def read_outcome(folder: Path, job: Job) -> Outcome:
    scenario = job.eval_set.scenario
    auctions = len(sampled_auctions(scenario))
    placement = (int,) * len(sampled_stations(scenario))
    record = {
        **dict.fromkeys(("revenue", "cost", "migrations"), (float,) * job.eval_set.episodes),
        "revenue_by_step": (float,) * scenario.horizon,
        "held_by_station": (float,) * scenario.stations,
        "seconds": float,
        "timeline?": {"returns": (float,) * auctions, "held": (placement,) * auctions},
        "service?": dict.fromkeys(Service._fields, (float,) * job.eval_set.episodes),
    }
    with _result_in(folder) as data:
        check_schema(data, {"record": record, **_OUTCOME})
        _check_fields(data, Outcome)
        known("key", data["record"], [key.removesuffix("?") for key in record])
        known("key", data["record"].get("service", ()), Service._fields)
        known("key", data["record"].get("timeline", ()), Timeline._fields)
        if (tuning := data["tuning"]) and not tuning["grid"].keys() <= tuning["chosen"].keys():
            raise ValueError("tuning.chosen lacks a setting of tuning.grid")
        if (training := data["training"]) and "recipe" in training:
            check_schema(training, {"scenario": SCENARIO}, "training")
            Recipe.from_json(training["recipe"])
    return Outcome.from_json(data)


@contextmanager
def _result_in(folder: Path) -> Iterator[dict[str, Any]]:
    try:
        data = read_json(folder / RESULT)
        with reporting_damage_in(folder / RESULT):
            yield data
    except ValueError as error:
        raise ValueError(f"{error}. Delete it, and its job is done again") from None


def _check_fields(data: dict[str, Any], kind: Any) -> None:
    known("key", data, [field.name for field in fields(kind)])
