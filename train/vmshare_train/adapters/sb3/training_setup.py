"""Work out the wrappers that a Stable-Baselines3 model was trained under, or say why that cannot be done."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import Scenario
from vmshare_env.model.space_note import Note, note_on
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_env.wrappers import Scaling
from vmshare_env.wrappers.context import space_without_context, without_context
from vmshare_train.adapters.inputs import observations_seen, with_aids
from vmshare_train.adapters.sb3 import inspection
from vmshare_train.adapters.sb3.known_wrappers import CLOCK_NAMES, Wrapper, recognised_wrapper
from vmshare_train.adapters.sb3.saved_normalizer import STATISTICS, normalizer_of
from vmshare_train.adapters.sb3.shaping import had_shaping
from vmshare_train.adapters.sb3.wrapper_copier import WrapperCopier, fits_any_width, is_needed

_NAME_IT = "Wrapped(model, vec_wrapper=lambda envs: VecNormalize.load(path, envs))"


@dataclass
class TrainingSetup:
    """What is known of a model's training environment."""

    note: Note | None = None
    is_live: bool = False  # whether it has learnt in the environment that it holds
    wrapper: Wrapper | None = None
    vec_wrapper: Wrapper | None = None  # with its `VecNormalize` in its place
    width: int | None = None  # the only number of environments that `vec_wrapper` serves
    shaping: bool | None = None
    obstacle: str | None = None  # why its Gymnasium wrappers must be given


def training_setup_of(model: Any, scenario: Scenario) -> TrainingSetup:
    """Read the setup from the environment that a model holds, or infer it from the model."""
    stacks = [] if model.env is None else WrapperStack.of_copies(model.env)
    training = TrainingSetup(
        note_on(model), inspection.has_learnt_in_its_env(model), shaping=had_shaping(model, stacks)
    )
    if stacks:
        _read_env(model, stacks, scenario, training)
    training.wrapper = training.wrapper or recognised_wrapper(model, scenario)
    return training


def own_normalizer(model: Any) -> tuple[Wrapper, Any] | None:
    """A function that applies a copy of the model's `VecNormalize`, and the shape that it takes."""
    normalizer = model.get_vec_normalize_env()
    if normalizer and not normalizer.norm_obs:
        return None
    if hasattr(model, "vmshare_zip") and inspection.was_normalised(model) is not False:
        normalizer = normalizer_of(model)
    if normalizer is None:
        return None
    layer = Layer("VecNormalize", Role.OBSERVATION, normalizer, True)
    return _lazy_copier([layer], object()), normalizer.observation_space.shape


def check_held_normalizer(model: Any) -> None:
    """Refuse a `VecNormalize` that the model was put on after its training, unless that has seen the training."""
    normalizer = model.get_vec_normalize_env()
    if not (normalizer and normalizer.norm_obs and model.num_timesteps):
        return
    has_stepped = normalizer.old_reward.size > 0
    if inspection.has_learnt_in_its_env(model) and (has_stepped or inspection.were_saved_together(model, normalizer)):
        return
    if inspection.last_before_normalizing(model) is None:
        raise ValueError("it was trained without the VecNormalize that it now holds: load it without that")
    if (seen := observations_seen(normalizer)) < model.num_timesteps:
        raise ValueError(
            f"its VecNormalize has seen {seen:,.0f} observations, so is not that of its {model.num_timesteps:,} steps "
            f"of training: load it onto that one, or give {_NAME_IT}"
        )


def check_inputs(model: Any, scenario: Scenario, layers: list[Layer], is_explicit: bool) -> None:
    """Refuse to play `model` under `layers` if it was evidently trained under others, or its normaliser is lost.

    Wrappers that the user gave explicitly are trusted where their effect cannot be checked.
    """
    names = [layer.name for layer in layers if layer.role in (Role.OBSERVATION, Role.DYNAMICS)]
    normalizers = [layer.wrapper for layer in layers if isinstance(layer.wrapper, VecNormalize)]
    was_normalised = inspection.was_normalised(model)
    if was_normalised:
        is_lost = not any(one.norm_obs or (is_explicit and names) for one in normalizers)
    else:
        is_lost = was_normalised is None and inspection.surely_had_vec_normalize(model)
        is_lost = is_lost and not (normalizers or model.get_vec_normalize_env())
    fits = _last_observations_fit(model, scenario, names) if names or not is_explicit else None
    if is_lost and not fits:
        raise ValueError(
            f"it was trained under a VecNormalize, and none is known to be its own. Save {STATISTICS} beside the zip "
            f"when you save the model, or put it in a folder named after the zip, or give {_NAME_IT}"
        )
    if fits is False:
        raise ValueError(
            "it was trained on other columns, or on changed or normalised observations, by wrappers that it does not "
            "hold: give them as Wrapped(model, wrapper)"
        )


def _last_observations_fit(model: Any, scenario: Scenario, names: list[str]) -> bool | None:
    """Whether they are what the wrappers of these `names` give, or None if that cannot be told."""
    read = inspection.last_before_normalizing if "VecNormalize" in names else inspection.last_observations
    observations = read(model)
    if observations is None or set(names) - {"VecNormalize", "ScaledObservation", "MarketContext"}:
        return None
    space = model.observation_space
    if "MarketContext" in names:
        space = space_without_context(space, scenario)
        observations = without_context(observations, scenario.stations)
    if "ScaledObservation" in names:
        return Scaling(scenario).is_like(space) and inspection.is_scaled(observations, scenario)
    is_known = note_on(model) or observations.shape[1:] != scenario.observation_space().shape
    return inspection.is_raw(observations, scenario) and bool(
        is_known or inspection.could_have_columns(observations, scenario)
    )


def _most_alike(stacks: list[WrapperStack], scenario: Scenario) -> WrapperStack:
    """The copy whose market is most like `scenario`."""

    def likeness(stack: WrapperStack) -> list[bool]:
        trained = getattr(stack.base, "scenario", None)
        names = "columns", "steps", "vms", "bid_scale", "preset"
        return [getattr(trained, name, None) == getattr(scenario, name) for name in names]

    return max(stacks, key=likeness)


def _read_env(model: Any, stacks: list[WrapperStack], scenario: Scenario, training: TrainingSetup) -> None:
    """Fill in `training` from the environment that the model holds."""
    stack = _most_alike(stacks, scenario)
    own = getattr(stack.base, "__dict__", {})
    if training.is_live:
        training.note = note_on(stack.base) or training.note
    names = stack.named(Role.OBSERVATION, Role.DYNAMICS)
    steps = stack.step_limit() or own.get("scenario", scenario).steps
    if any(other.named(Role.OBSERVATION, Role.DYNAMICS) != names for other in stacks):
        training.obstacle = "the copies of its training environment have different wrappers"
    elif steps != scenario.steps and any(name in CLOCK_NAMES for name in names):
        training.obstacle = f"its time feature was made for episodes of {steps} steps, and these have {scenario.steps}"

    unbatched = [layer for layer in stack.layers if not layer.is_batched]
    altering = [layer for layer in unbatched if layer.role in (Role.OBSERVATION, Role.DYNAMICS)]
    if remote := [layer.name for layer in altering if layer.wrapper is None]:
        wrapper = recognised_wrapper(model, scenario)
        recognised = WrapperStack.of(wrapper(scenario.make())).named(Role.OBSERVATION) if wrapper else []
        if remote != recognised:
            training.obstacle = f"its training wrappers ({', '.join(remote)}) are in other processes"
    elif own.get("scaled") or own.get("context"):
        training.wrapper = partial(with_aids, own["scaled"], own["context"])
    elif altering:
        training.wrapper = _lazy_copier(unbatched, stack.base)

    batched = [layer for layer in stack.layers if layer.is_batched]
    if any(map(is_needed, batched)):
        training.vec_wrapper = _lazy_copier(batched, vars(batched[-1].wrapper)["venv"])
        if not all(fits_any_width(layer) for layer in batched if is_needed(layer)):
            training.width = model.env.num_envs


def _lazy_copier(layers: list[Layer], base: Any) -> Wrapper:
    """A `WrapperCopier` that is made at its first use, so wrappers that the user replaces need not be copyable."""
    copier = cache(lambda: WrapperCopier(layers, base))
    return lambda env: copier()(env)
