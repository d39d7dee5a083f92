"""What earlier releases stored, in today's terms. A field that they lacked needs only a default in its model.

They stored no market keys. What they stored in a key's place cannot be turned into one, so it is worked out again from
the scenario in question.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vmshare_baselines.protocol import Purpose
from vmshare_env import Scenario
from vmshare_train.store.fingerprint import fingerprint
from vmshare_train.store.identity import TUNING_SEED, episodes_hash, hash_of, market_key, recorded_settings, tuning_key

_RELEASED_REPORT = ["report.html", "results.md", "results.tex", "results.json", "episodes.csv", "scores.csv"]
_RELEASED_REPORT += ["scores.png", "scores.pdf", "sweep.png", "sweep.pdf"]


def migrate(path: Path, data: dict[str, Any]) -> None:
    """Bring the content of the stored file `path` up to date, in place."""
    if path.name == "benchmark.json":
        data.setdefault("versions", [{"vmshare": data.get("vmshare")}])
        if isinstance(recipes := data.get("training"), dict):
            has_ppo = any(name.endswith((", ppo", ", ppo-transfer")) for name in recipes)
            data.setdefault("default", "ppo" if has_ppo else "fvi")  # the default learner went by "ppo"
        data.setdefault("written", _RELEASED_REPORT)
        if "reported" not in data:
            jobs = path.parent / "jobs"
            data["reported"] = sorted(done.parent.relative_to(jobs).as_posix() for done in jobs.glob("*/*/result.json"))
    if path.name == "result.json" and isinstance(data.get("training"), dict):
        uncounted = "Its training steps are given as 0: it took none in the environment it got."
        if isinstance(data.get("caveats"), list) and uncounted in data["caveats"]:
            data["caveats"].remove(uncounted)
            data["training"]["steps"] = None


def is_same_market(record: Mapping[str, Any], scenario: Scenario) -> bool:
    """Whether a stored description is of this market.

    Without a key, it tells a user's functions from others only if it has their "code", as a benchmark's has.
    """
    if "key" in record:
        return record["key"] == market_key(scenario)
    preset, settings, code = _released_identity(Purpose.TEST.scenario(scenario))
    is_same = {**settings, "split": None} == {**record["settings"], "split": None}
    return is_same and (preset, code) == (record["id"], record.get("code"))


def with_market_key(run: Any, scenario: Scenario) -> Any:
    """The content of a run.json, with the key of `scenario` if it trained on that market and stored none."""
    if "scenario" in run and "key" not in run["scenario"] and is_same_market(run["scenario"], scenario):
        return run | {"scenario": run["scenario"] | {"key": market_key(scenario)}}
    return run


def as_stored(scenario: Scenario, record: Mapping[str, Any] | None) -> Scenario:
    """The scenario, unless `record` is of the same file from a release in which test days set its units."""
    if record and (demand := scenario.demand.as_released()) is not scenario.demand:
        released = scenario.replace(demand=demand)
        if is_same_market(record, released):
            return released
    return scenario


def is_same_tuning(key: str, scenario: Scenario, episodes: int) -> bool:
    """Whether a stored curve of returns on so many tuning episodes is of this market."""
    if key == tuning_key(scenario, episodes):
        return True
    scenario = Purpose.TUNE.scenario(scenario)
    settings = scenario.json_settings(["demand", "split", *["auction"] * bool(scenario.own_auction)])
    rules = hash_of([scenario.preset, str(scenario), scenario.max_bid, settings], sort_keys=False)
    return key == episodes_hash(scenario, Purpose.TUNE.episodes(scenario, TUNING_SEED, episodes), rules)


def released_origins(scenarios: Sequence[Scenario]) -> str:
    """What a benchmark's folder knew the markets of `transfer_from` by."""
    identities = [(_released_identity(scenario), scenario.refresh()) for scenario in scenarios]
    return f"{len(scenarios)} scenario(s) with the hash {fingerprint(identities)}"


def _released_identity(scenario: Scenario) -> tuple[str, dict[str, Any], str | None]:
    try:
        scenario.json_settings()
        code = None
    except ValueError:  # a setting is Python code
        code = fingerprint(sorted(scenario.settings.items()))
    return scenario.preset, recorded_settings(scenario), code
