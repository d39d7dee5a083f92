"""What results say about an agent's training: its label, and the privileged information that it had."""

from collections.abc import Collection, Iterable, Sequence

from vmshare_train.evaluation.outcomes import Outcome
from vmshare_train.evaluation.result_types import TrainingFacts
from vmshare_train.learning.fvi.inputs import REACH
from vmshare_train.learning.generalist.storage import ANY
from vmshare_train.learning.recipe import Recipe

OUR_NAMES = ("fvi", "ppo")  # rows that are labelled by their true method: "ppo" has stood for several
TRANSFER = "-transfer"  # ends the name of a learner's row where it trained on other markets


def method_of(run: TrainingFacts | None) -> str | None:
    """The `Recipe.method` of a training run, or None if it has no stored recipe."""
    return Recipe.from_json(run["recipe"]).method if run and run.get("recipe") else None


def is_generalist(run: TrainingFacts | None) -> bool:
    """Whether the run trained on the family of markets, and not on one."""
    return run is not None and run.get("scenario", {}).get("id") == ANY


def label_of(name: str, seeds: Sequence[Outcome], names: Collection[str]) -> str:
    """What reports call an agent: the training method of "fvi" and "ppo", and any other agent's name.

    Where the generalist played as "pretrained", the label says so.

    Args:
        name: the agent's name.
        seeds: its outcomes, one for each training seed.
        names: the names of all agents. A method that equals another agent's name gets a suffix.
    """
    if name == "pretrained" and all(is_generalist(outcome.training) for outcome in seeds):
        return "pretrained (generalist)"
    learner = name.removesuffix(TRANSFER)
    if learner not in OUR_NAMES:
        return name
    label = joint_label(method_of(outcome.training) or learner for outcome in seeds) + name.removeprefix(learner)
    return f"{label} (as {name})" if label != name and label in names else label


def joint_label(labels: Iterable[str]) -> str:
    """One label for seeds or scenarios whose methods may differ, such as "fvi or fvi+ppo"."""
    return " or ".join(sorted(set(labels)))


def had_privileged_margins(run: TrainingFacts) -> bool:
    """Whether the run regressed on true margins beyond the lookahead of the scenario that it trained on."""
    if "fvi" not in (method_of(run) or ""):
        return False
    return run["scenario"]["lookahead"] < REACH or "incoming" in run.get("columns", ())
