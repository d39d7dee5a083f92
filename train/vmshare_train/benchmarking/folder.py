"""A benchmark's folder: its settings, its jobs and its earlier reports."""

import json
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_env.model.probe import behaviour_digest
from vmshare_train.benchmarking.plan import BenchmarkPlan, Job, recipe_name
from vmshare_train.benchmarking.stored import check_result, read_outcome, read_settings
from vmshare_train.benchmarking.transfer import identifying_record, identity
from vmshare_train.benchmarking.work import RESULT
from vmshare_train.io.atomic import write_all_or_none
from vmshare_train.io.locks import contents, is_empty
from vmshare_train.io.storage import json_text, versions, write_json

SETTINGS = "benchmark.json"


def job_folder(out: Path, job: Job) -> Path:
    return out / "jobs" / job.key


def is_done(out: Path, job: Job) -> bool:
    return (job_folder(out, job) / RESULT).exists()


def stored_settings(out: Path) -> dict[str, Any]:
    """The folder's settings, or none for a new benchmark. A folder that holds anything else is refused."""
    if (out / SETTINGS).exists():
        return read_settings(out / SETTINGS)
    if not is_empty(out):
        raise FileExistsError(f"{out} is not empty and holds no benchmark: choose another --out")
    return {}


def pending_jobs(plan: BenchmarkPlan, out: Path) -> list[Job]:
    """Store the plan's settings in `out`, and return the jobs not yet done. Refuse settings that conflict."""
    settings = _settings(plan)
    if stored := stored_settings(out):
        if conflicts := _conflicts(stored, settings) or _changed_functions(plan, out, stored, settings):
            raise ValueError(
                f"{out} holds a benchmark with other settings ({', '.join(conflicts)}): "
                f"{'; '.join(conflicts.values())}. Choose another --out"
            )
        settings = stored | {
            "behaviour": settings["behaviour"],
            "training": settings["training"] | stored["training"],
            "transfer": stored["transfer"] or settings["transfer"],
        }
    pending = []
    for job in plan.jobs:
        if is_done(out, job):
            check_result(job_folder(out, job), job)  # now, not after the work
        else:
            pending.append(job)
    used = settings.setdefault("versions", [{"vmshare": settings["vmshare"]}] if stored else [])
    if pending and versions() not in used:
        used.append(versions())
    if stored and "reported" not in stored:
        results = sorted(out.glob(f"jobs/*/*/{RESULT}"))
        settings["reported"] = [path.parent.relative_to(out / "jobs").as_posix() for path in results]
    # Unlike `write_json`, this leaves no temporary file after a kill, which would make the folder look foreign.
    write_all_or_none(out, {SETTINGS: json_text(settings)})
    return pending


def version_caveats(out: Path) -> list[str]:
    """A caveat if the stored jobs were done by several versions of VMShare."""
    ours = dict.fromkeys(used["vmshare"] for used in stored_settings(out)["versions"])
    return [f"The jobs were done by several versions of VMShare: {', '.join(ours)}."] if len(ours) > 1 else []


def keep_earlier_report(plan: BenchmarkPlan, out: Path) -> Path | None:
    """Copy the last report aside if it shows a job that this plan lacks, and return the copy's folder."""
    settings = stored_settings(out)
    keys = [job.key for job in plan.jobs]
    kept = None
    if (out / "results.json").exists() and not set(settings.get("reported", [])) <= set(keys):
        folders = (out / "earlier" / str(number) for number in count(1))
        kept = next(folder for folder in folders if not folder.exists())
        report = [path for path in contents(out) if path.is_file() and path.name != SETTINGS]
        write_all_or_none(out, {str(kept.relative_to(out) / path.name): path.read_bytes() for path in report})
    write_json(out / SETTINGS, settings | {"reported": keys})
    return kept


def _settings(plan: BenchmarkPlan) -> dict[str, Any]:
    """All that decides a job's result and is not in its key."""
    recipes = {}
    for job in plan.jobs:
        if job.recipe:
            recipes[recipe_name(job.scenario, job.agent)] = asdict(job.recipe) | {"seed": None}
    eval_sets = plan.eval_sets
    settings = {
        "vmshare": versions()["vmshare"],
        "scenarios": [{"name": name, **identifying_record(eval_set.scenario)} for name, eval_set in eval_sets.items()],
        "behaviour": {name: behaviour_digest(eval_set.scenario) for name, eval_set in eval_sets.items()},
        "episodes": [eval_set.episodes for eval_set in eval_sets.values()],
        "seed": [eval_set.seed for eval_set in eval_sets.values()],
        "training": recipes,
        "transfer": plan.origins and plan.origins.label,
    }
    return json.loads(json.dumps(settings))  # as they would be read back


def _conflicts(stored: dict[str, Any], asked: dict[str, Any]) -> dict[str, str]:
    """What differs, by the setting's name."""
    old = _identities(stored)
    new = _identities(asked)
    if list(old) != list(new):
        return {"scenarios": f"it has {', '.join(old)}"}
    conflicts = {}
    for name in old:
        if old[name] != new[name]:
            conflicts["scenarios"] = f"its {name} has other settings, data or code"
    for name in "episodes", "seed":
        if stored[name] != asked[name]:
            conflicts[name] = f"it has {name}={stored[name][0]}"
    for name, recipe in asked["training"].items():
        old_recipe = _flat(stored["training"].get(name, recipe))
        for option, value in _flat(recipe).items():
            if old_recipe.get(option) != value:
                conflicts["training"] = f"its {name} has {option}={old_recipe.get(option)}, not {value}"
    if stored["transfer"] and asked["transfer"] not in (None, stored["transfer"]):
        conflicts["transfer"] = f"it transfers from {stored['transfer']}"
    return conflicts


def _changed_functions(plan: BenchmarkPlan, out: Path, stored: dict[str, Any], asked: dict[str, Any]) -> dict[str, str]:
    """A conflict if a user's demand or auction has the same code but other results, as when it reads a changed file."""
    for job in plan.jobs:
        digest = asked["behaviour"][job.scenario]
        if job.agent != "stay" or not digest:
            continue
        if "behaviour" in stored:
            is_same = stored["behaviour"].get(job.scenario) == digest
        elif is_done(out, job):  # with no digest on record, staying put must still earn what it did
            earned = read_outcome(job_folder(out, job), job).record.revenue
            is_same = np.allclose(job.eval_set.baseline("stay").record.revenue, earned, rtol=1e-9, atol=0)
        elif any(is_done(out, other) for other in plan.jobs if other.scenario == job.scenario):
            return {"scenarios": f"it does not record what the functions of its {job.scenario} gave"}
        else:
            continue
        if not is_same:
            return {"scenarios": f"the demand or auction function of its {job.scenario} now gives other results"}
    return {}


def _identities(settings: dict[str, Any]) -> dict[str, Any]:
    return {entry["name"]: identity(entry) for entry in settings["scenarios"]}


def _flat(recipe: dict[str, Any]) -> dict[str, Any]:
    return {"algorithm": recipe["algorithm"], "network": recipe["network"], **recipe["hyper"]}
