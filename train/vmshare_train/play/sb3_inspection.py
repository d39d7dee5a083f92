"""Infer a Stable-Baselines3 model's training inputs from the observations and logs that it keeps, even in a zip."""

from collections.abc import Collection
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeAwareObservation
from sb3_contrib.common.wrappers import TimeFeatureWrapper

from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats
from vmshare_env.model.observation import StationView, view_size
from vmshare_env.model.space_note import note_on
from vmshare_env.wrappers import Scaling
from vmshare_env.wrappers.context import space_without_context, without_context
from vmshare_train.play.training import logged, with_aids
from vmshare_train.play.wrapped import Wrapper

_BOTH = True, False
_CLOCKS: list[Wrapper] = [
    TimeFeatureWrapper,
    *(partial(TimeAwareObservation, flatten=flat, normalize_time=share) for flat, share in product(_BOTH, _BOTH)),
]


def last_inputs(model: Any) -> Any:
    """The last observations that the model got, or None."""
    return vars(model).get("_last_obs")


def last_unnormalised(model: Any) -> Any:
    """Observations from beneath its `VecNormalize`, or None. An off-policy model sets them even without one."""
    return vars(model).get("_last_original_obs")


def surely_had_vec_normalize(model: Any) -> bool:
    return last_unnormalised(model) is not None and not hasattr(model, "buffer_size")


def was_normalised(model: Any) -> bool | None:
    """Whether a `VecNormalize` changed its observations, or None if nothing tells. Counts stay whole without one."""
    observed = last_inputs(model)
    beneath = last_unnormalised(model)
    if beneath is None or (observed is not None and _has_counts(observed)):
        return False
    return True if observed is not None and _has_counts(beneath) else None


def were_saved_together(model: Any, normalizer: Any) -> bool:
    """Whether the normalizer's statistics reproduce the model's last observations, or the last of their frames."""
    observed = last_inputs(model)
    if observed is None or "old_obs" not in vars(normalizer):
        return False
    expected = _parts(normalizer.normalize_obs(normalizer.old_obs))
    return len(expected) == len(_parts(observed)) and all(map(_ends_with, _parts(observed), expected))


def recognised_wrapper(model: Any, scenario: Scenario) -> Wrapper | None:
    """The wrapper that gives the model's space and last observations, of those that have no state to lose."""
    beneath = space_without_context(model.observation_space, scenario)
    is_scaled = Scaling(scenario).is_like(beneath or model.observation_space)
    if is_scaled or beneath:
        return partial(with_aids, is_scaled, beneath is not None)
    if model.observation_space.shape == scenario.observation_space().shape:
        return None
    fitting = [pair for pair in product(_BOTH, _CLOCKS) if _had_clock(model, scenario, *pair)]
    return partial(_with_clock, *fitting[0]) if len(fitting) == 1 else None


def last_inputs_fit(model: Any, scenario: Scenario, names: Collection[str]) -> bool | None:
    """Whether its last observations are what the wrappers of these `names` give, or None if that cannot be told."""
    observations = last_unnormalised(model) if "VecNormalize" in names else last_inputs(model)
    if observations is None or set(names) - {"VecNormalize", "ScaledObservation", "MarketContext"}:
        return None
    space = model.observation_space
    if "MarketContext" in names:
        space = space_without_context(space, scenario)
        observations = without_context(observations, scenario)
    if "ScaledObservation" in names:
        return Scaling(scenario).is_like(space) and _is_scaled(observations, scenario)
    is_known = note_on(model) is not None or observations.shape[1:] != scenario.observation_space().shape
    return _is_raw(observations, scenario) and (is_known or _could_have_columns(observations, scenario))


def trained_without_masks(model: Any, scenario: Scenario) -> bool:
    """Whether a live MaskablePPO's last rollout allowed moves that the environment's masks rule out."""
    buffer: Any = getattr(model, "rollout_buffer", None)
    if not (hasattr(buffer, "action_masks") and buffer.full and buffer.action_masks.all()):
        return False
    if not isinstance(buffer.observations, np.ndarray) or buffer.obs_shape != scenario.observation_space().shape:
        return False
    observations = buffer.observations.reshape(-1, *buffer.obs_shape)
    observed = Observation(scenario, observations)
    return _is_raw(observations, scenario) and not scenario.masks(observed.held, observed.movable).all()


def _with_clock(is_scaled: bool, clock: Wrapper, env: Any) -> Any:
    return clock(with_aids(is_scaled, False, env))


def _had_clock(model: Any, scenario: Scenario, is_scaled: bool, clock: Wrapper) -> bool:
    env = _with_clock(is_scaled, clock, scenario.make())
    if env.observation_space != model.observation_space:
        return False
    observations = last_inputs(model) if last_unnormalised(model) is None else last_unnormalised(model)
    if observations is None:
        return True
    if (lengths := logged(model, "l")) and scenario.steps not in lengths:
        return False
    rows, times = _split_off_time(observations)
    if not (_is_scaled if is_scaled else _is_raw)(rows, scenario):
        return False
    # Beneath a `VecNormalize`, an on-policy model keeps only the observations of the first reset. A callback saves a
    # model when a step has been counted, but its observations are not yet kept.
    taken = model.num_timesteps // model.n_envs
    steps = [0] if surely_had_vec_normalize(model) else [taken % scenario.steps, (taken - 1) % scenario.steps]
    # Two of the clocks have one space, but run in opposite directions.
    stay = np.zeros(env.action_space.shape, int)
    readings = [env.reset(seed=0)[0], *(env.step(stay)[0] for _ in range(max(steps)))]
    return any(np.isclose(times, _split_off_time(readings[step])[1]).any() for step in steps)


def _split_off_time(observations: Any) -> tuple[Any, Any]:
    if isinstance(observations, dict):
        return observations["obs"], observations["time"]
    return observations[..., :-1], observations[..., -1:]


def _could_have_columns(observations: Floats, scenario: Scenario) -> bool:
    """Whether raw observations obey the columns that the scenario's rules add. Other rules add as many."""
    observed = Observation(scenario, observations)
    held = observed.column("held")
    for name in scenario.columns:
        values = observed.column(name)
        if name == "room" and np.ptp(held + values, axis=0).any():
            return False
        if name == "incoming" and (values > held).any():
            return False
        if name == "borrowed" and (values.sum(-1).any() or not values.any()):  # zeros could be `incoming`
            return False
        if name.endswith("_left") and (np.ptp(values, axis=1).any() or values.min() < (name == "moves_left")):
            return False
    return True


def _is_raw(observations: Floats, scenario: Scenario) -> bool:
    """Whether these can be unwrapped observations, of whole markets with any number of VMs or of single stations."""
    if observations.shape[-1] == scenario.stations * len(scenario.columns):
        observed = Observation(scenario, observations)
        counts = np.array([observed.column("held"), observed.requested])
        if observed.column("held").sum(-1).min() < 0.5:
            return False
    elif observations.shape[-1] == view_size(scenario):
        views = [StationView.of(one, scenario) for one in observations]
        counts = np.array([[view.row[scenario.columns.index("held")], view.is_self.sum()] for view in views])
    else:
        return False
    return bool((counts > -1e-3).all() and np.allclose(counts, np.rint(counts), atol=1e-3))


def _is_scaled(observations: Floats, scenario: Scenario) -> bool:
    """Whether these can come from `ScaledObservation`, in markets with any number of VMs."""
    held = Observation(scenario, observations).column("held").astype(float)
    bound = Scaling(scenario).space.high.max()
    # Before they are bounded, holdings are centred on their mean.
    centred = held / np.maximum(bound - np.abs(held), 1e-9)
    return bool((np.abs(centred.sum(-1)) <= 1e-3 * (1 + np.abs(centred).sum(-1))).all())


def _has_counts(observations: Any) -> bool:
    """Whether some entry is a whole number above 1, as raw counts are and normalised values are not."""
    sizes = np.abs(np.hstack(_parts(observations)))
    # The largest may be where `VecNormalize` clips.
    return bool(((sizes == np.rint(sizes)) & (sizes > 1) & (sizes < sizes.max())).any())


def _ends_with(rows: Floats, end: Floats) -> bool:
    last = rows[:, -end.shape[1] :]
    return last.shape == end.shape and np.allclose(last, end, atol=1e-4)


def _parts(observations: Any) -> list[Floats]:
    """Each part of a batch of observations, with a flat row for each environment."""
    parts = [observations[key] for key in sorted(observations)] if isinstance(observations, dict) else [observations]
    return [np.reshape(part, (len(part), -1)) for part in parts]
