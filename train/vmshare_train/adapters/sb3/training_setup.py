"""Work out the wrappers that a Stable-Baselines3 model was trained under, or say why that cannot be done."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import Scenario
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_env.wrappers import ScaledObservation, Scaling
from vmshare_train.adapters.sb3 import inspection
from vmshare_train.adapters.sb3.wrapper_copier import WrapperCopier, fits_any_width, is_needed
from vmshare_train.adapters.sb3.zips import STATISTICS, statistics_beside

Wrapper = Callable[[Any], Any]

_HOW_TO_NORMALISE = (
    f"save it as {STATISTICS} beside the zip, or give "
    "Wrapped(model, vec_wrapper=lambda envs: VecNormalize.load(path, envs))"
)


@dataclass
class TrainingSetup:
    """What is known of a model's training environment."""

    wrapper: Wrapper | None = None
    vec_wrapper: Wrapper | None = None  # with the `normalizer` in its place, if the model is live
    normalizer: Wrapper | None = None
    normalizer_shape: Any = None
    width: int | None = None  # the only number of environments that `vec_wrapper` serves
    shaping: bool = False
    unreachable: list[str] = field(default_factory=list)  # wrappers in other processes
    caveats: list[str] = field(default_factory=list)


def training_setup_of(model: Any, scenario: Scenario) -> TrainingSetup:
    """Read the setup from a live model's environment, or infer it from a zip and the files beside it."""
    training = TrainingSetup(shaping=inspection.had_shaping(model))
    if getattr(model, "env", None) is not None:
        _read_live(model, scenario, training)
    if training.wrapper is None and model.observation_space == Scaling(scenario).space:
        training.wrapper = ScaledObservation
    if training.normalizer is None and inspection.was_normalised(model) is not False and hasattr(model, "vmshare_zip"):
        _find_statistics(model, training)
    return training


def check_inputs(model: Any, scenario: Scenario, layers: list[Layer], has_explicit_wrappers: bool) -> list[str]:
    """Refuse to play `model` under `layers` if it was evidently trained under others, and return any caveats.

    Wrappers that the user gave explicitly are trusted, even where their effect cannot be checked.
    """
    altering = [layer for layer in layers if layer.role in (Role.OBSERVATION, Role.DYNAMICS)]
    is_normalised = any(isinstance(layer.wrapper, VecNormalize) for layer in altering)
    was_normalised = inspection.was_normalised(model)
    if was_normalised and not is_normalised and not (has_explicit_wrappers and altering):
        raise ValueError(
            f"it was trained on normalised observations, and its VecNormalize is lost: {_HOW_TO_NORMALISE}"
        )
    caveats = []
    has_vec_normalize = any(layer.name == "VecNormalize" for layer in layers) or model.get_vec_normalize_env()
    if not has_vec_normalize and (
        was_normalised or (was_normalised is None and inspection.surely_had_vec_normalize(model))
    ):
        caveats.append(
            "It was trained under VecNormalize, but is played without. "
            f"If its observations were normalised, {_HOW_TO_NORMALISE}."
        )
    if not has_explicit_wrappers:
        _check_no_unknown_wrappers(model, scenario, [layer.name for layer in altering])
    return caveats


def _check_no_unknown_wrappers(model: Any, scenario: Scenario, names: list[str]) -> None:
    """Undo the known wrappers on the model's last observations, and refuse it if the result is not raw."""
    read = inspection.last_before_normalizing if "VecNormalize" in names else inspection.last_observations
    observations = read(model)
    if observations is None or set(names) - {"VecNormalize", "ScaledObservation"}:
        return
    if "ScaledObservation" in names:
        if model.observation_space != Scaling(scenario).space:
            return
        observations = Scaling(scenario).invert(observations)
    if not inspection.is_raw(observations, scenario):
        raise ValueError(
            "it was trained on changed or normalised observations, by wrappers that it does not hold: "
            "give them as Wrapped(model, wrapper)"
        )


def _read_live(model: Any, scenario: Scenario, training: TrainingSetup) -> None:
    """Fill in `training` from the environment that the model still holds."""
    stack = WrapperStack.of(model.env)
    own = getattr(stack.base, "__dict__", {})
    if "scenario" in own:
        _check_layout(own["scenario"], scenario)
    training.shaping |= "ShapedReward" in stack.named(Role.REWARD) or own.get("shaping") is not None
    unbatched = [layer for layer in stack.layers if not layer.is_batched]
    remote = [
        layer.name for layer in unbatched if layer.wrapper is None and layer.role in (Role.OBSERVATION, Role.DYNAMICS)
    ]
    if remote:
        training.unreachable = [] if remote == ["ScaledObservation"] else remote
    elif own.get("scaled"):
        scaled = WrapperStack.of(ScaledObservation(own["scenario"].make()))
        training.wrapper = WrapperCopier(scaled.layers, scaled.base)
    elif any(layer.role in (Role.OBSERVATION, Role.DYNAMICS) for layer in unbatched):
        training.wrapper = _lazy_copier(unbatched, stack.base)

    batched = [layer for layer in stack.layers if layer.is_batched]
    if any(map(is_needed, batched)):
        training.vec_wrapper = _lazy_copier(batched, vars(batched[-1].wrapper)["venv"])
        if not all(fits_any_width(layer) for layer in batched if is_needed(layer)):
            training.width = model.env.num_envs
    normalizer = model.get_vec_normalize_env()
    if normalizer and normalizer.norm_obs:
        _keep_normalizer(normalizer, training)


def _lazy_copier(layers: list[Layer], base: Any) -> Wrapper:
    """A `WrapperCopier` that is made at its first use, so wrappers that the user replaces need not be copyable."""
    copier = cache(lambda: WrapperCopier(layers, base))
    return lambda env: copier()(env)


def _check_layout(trained: Scenario, tested: Scenario) -> None:
    """Refuse a model whose observations or actions meant something else in training."""
    for name in "stations", "lookahead", "columns":
        if getattr(trained, name) != getattr(tested, name):
            raise ValueError(f"it was trained with {name}={getattr(trained, name)}, not {getattr(tested, name)}")
    if trained.actions.name != tested.actions.name:
        raise ValueError(f'it was trained with actions="{trained.actions.name}", not "{tested.actions.name}"')


def _find_statistics(model: Any, training: TrainingSetup) -> None:
    """Fill in `training` from a `VecNormalize` that is saved beside the model's zip, if there is one."""
    found = statistics_beside(model.vmshare_zip)
    if found is None:
        return
    path, normalizer = found
    if not normalizer.norm_obs and inspection.was_normalised(model):
        return
    _keep_normalizer(normalizer, training)
    is_outermost = normalizer.observation_space.shape == model.observation_space.shape
    if (
        is_outermost
        and inspection.last_observations(model) is not None
        and not inspection.were_saved_together(model, normalizer)
    ):
        training.caveats.append(f"Its observations are normalised by {path.name}, which was saved at another time.")


def _keep_normalizer(normalizer: VecNormalize, training: TrainingSetup) -> None:
    training.normalizer = _lazy_copier([Layer("VecNormalize", Role.OBSERVATION, normalizer, True)], object())
    training.normalizer_shape = normalizer.observation_space.shape
