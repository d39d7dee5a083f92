"""Work out the wrappers that a Stable-Baselines3 model was trained under, or say why that cannot be done."""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from vmshare_env import Scenario
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack, mixed_scenarios
from vmshare_env.wrappers import MarketContext, ScaledObservation, Scaling
from vmshare_env.wrappers.context import space_without_context, without_context
from vmshare_train.adapters.sb3 import inspection
from vmshare_train.adapters.sb3.known_wrappers import CLOCK_NAMES, Wrapper, recognised_wrapper, with_aids
from vmshare_train.adapters.sb3.shaping import had_shaping
from vmshare_train.adapters.sb3.wrapper_copier import WrapperCopier, fits_any_width, is_needed
from vmshare_train.adapters.sb3.zips import STATISTICS, statistics_beside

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
    shaping: bool | None = None
    unreachable: list[str] = field(default_factory=list)  # wrappers in other processes
    caveats: list[str] = field(default_factory=list)
    copy_caveats: list[str] = field(default_factory=list)  # these hold only if `wrapper` is used


def training_setup_of(model: Any, scenario: Scenario) -> TrainingSetup:
    """Read the setup from a live model's environment, or infer it from a zip and the files beside it."""
    stacks = [] if getattr(model, "env", None) is None else _stacks_of_copies(model.env)
    training = TrainingSetup(shaping=had_shaping(model, stacks))
    if stacks:
        _read_live(model, stacks, scenario, training)
    if training.wrapper is None:
        training.wrapper = recognised_wrapper(model, scenario)
    if training.wrapper and training.unreachable:
        recognised = WrapperStack.of(training.wrapper(scenario.make())).named(Role.OBSERVATION)
        if recognised == training.unreachable:
            training.unreachable = []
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
    """Refuse a model whose last observations are not what the wrappers of these `names` give."""
    read = inspection.last_before_normalizing if "VecNormalize" in names else inspection.last_observations
    observations = read(model)
    if observations is None or set(names) - {"VecNormalize", "ScaledObservation", "MarketContext"}:
        return
    space = model.observation_space
    if "MarketContext" in names:
        space = space_without_context(space, scenario)
        observations = without_context(observations, scenario.stations)
    is_scaled = "ScaledObservation" in names
    if is_scaled and not Scaling(scenario).is_like(space):
        return
    if not (inspection.is_scaled if is_scaled else inspection.is_raw)(observations, scenario):
        raise ValueError(
            "it was trained on changed or normalised observations, by wrappers that it does not hold: "
            "give them as Wrapped(model, wrapper)"
        )


def _stacks_of_copies(envs: Any) -> list[WrapperStack]:
    """The wrappers of each copy, since the copies may be different markets. In other processes, only the first's."""
    whole = WrapperStack.of(envs)
    if not isinstance(envs.unwrapped, DummyVecEnv):
        return [whole]
    batched = [layer for layer in whole.layers if layer.is_batched]
    return [WrapperStack(batched + own.layers, own.base) for own in map(WrapperStack.of, envs.unwrapped.envs)]


def _most_alike(stacks: list[WrapperStack], scenario: Scenario) -> WrapperStack:
    """The copy whose market is most like `scenario`.

    The test is scaled by its own market if each copy is, or if it gets that market's context.
    """

    def likeness(stack: WrapperStack) -> list[bool]:
        trained = getattr(stack.base, "scenario", None)
        names = "columns", "steps", "vms", "bid_scale", "preset"
        return [getattr(trained, name, None) == getattr(scenario, name) for name in names]

    chosen = max(stacks, key=likeness)
    wrappers = [layer.wrapper for stack in stacks for layer in stack.layers]
    scalings = [wrapper.scaling for wrapper in wrappers if type(wrapper) is ScaledObservation]
    has_context = any(isinstance(wrapper, MarketContext) for wrapper in wrappers)
    if not has_context and len({scaling(np.ones(scaling.space.shape)).tobytes() for scaling in scalings}) < 2:
        return chosen
    own = ScaledObservation(scenario.make())
    layers = [one._replace(wrapper=own) if type(one.wrapper) is ScaledObservation else one for one in chosen.layers]
    return WrapperStack(layers, chosen.base)


def _read_live(model: Any, stacks: list[WrapperStack], scenario: Scenario, training: TrainingSetup) -> None:
    """Fill in `training` from the environment that the model still holds."""
    stack = _most_alike(stacks, scenario)
    own = getattr(stack.base, "__dict__", {})
    if "scenario" in own:
        _check_layout(own["scenario"], scenario)
        steps = stack.step_limit() or own["scenario"].steps
        if steps != scenario.steps and any(layer.name in CLOCK_NAMES for layer in stack.layers):
            training.copy_caveats.append(
                f"Its time feature was made for episodes of {steps} steps, and these have {scenario.steps}. "
                "To fit it to these, give the wrapper as Wrapped(model, wrapper)."
            )
    names = stack.named(Role.OBSERVATION, Role.DYNAMICS)
    if any(other.named(Role.OBSERVATION, Role.DYNAMICS) != names for other in stacks):
        training.copy_caveats.append(
            f"The copies of its training environment have different wrappers, and it plays with those of one "
            f"({', '.join(names) or 'none'}). Choose them with Wrapped(model, wrapper)."
        )
    unbatched = [layer for layer in stack.layers if not layer.is_batched]
    remote = [
        layer.name for layer in unbatched if layer.wrapper is None and layer.role in (Role.OBSERVATION, Role.DYNAMICS)
    ]
    if remote:
        training.unreachable = [] if remote == ["ScaledObservation"] else remote
    elif own.get("context") or (own.get("scaled") and mixed_scenarios(stack.base)):
        training.wrapper = partial(with_aids, own["scaled"], own["context"])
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
