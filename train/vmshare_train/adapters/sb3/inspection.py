"""Infer a Stable-Baselines3 model's training inputs from the observations and logs that it keeps, even in a zip."""

from typing import Any

import numpy as np

from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats
from vmshare_env.model.station_view import StationView, view_size
from vmshare_env.wrappers import Scaling


def last_observations(model: Any) -> Any:
    """The last observations that the model got, or None."""
    return vars(model).get("_last_obs")


def last_before_normalizing(model: Any) -> Any:
    """Observations from beneath its `VecNormalize`. An off-policy model sets them even without one."""
    return vars(model).get("_last_original_obs")


def last_unnormalised(model: Any) -> tuple[Any, list[int]]:
    """The last observations that it keeps from beneath any `VecNormalize`, and the steps that may have led to them."""
    beneath = last_before_normalizing(model)
    if surely_had_vec_normalize(model):
        return beneath, [0]  # an on-policy model keeps only those of the first reset
    steps = model.num_timesteps // model.n_envs
    # A callback saves the model when a step has been counted, but its observations are not yet kept.
    return last_observations(model) if beneath is None else beneath, [steps, steps - 1]


def surely_had_vec_normalize(model: Any) -> bool:
    return last_before_normalizing(model) is not None and not hasattr(model, "buffer_size")


def was_normalised(model: Any) -> bool | None:
    """Whether a `VecNormalize` changed its observations, or None if nothing tells. Counts stay whole without one."""
    observed = last_observations(model)
    beneath = last_before_normalizing(model)
    if beneath is None or (observed is not None and _has_counts(observed)):
        return False
    return True if observed is not None and _has_counts(beneath) else None


def were_saved_together(model: Any, normalizer: Any) -> bool:
    """Whether the normalizer's statistics reproduce the model's last observations."""
    expected = _flat(normalizer.normalize_obs(normalizer.old_obs))
    observed = _flat(last_observations(model))
    return observed.shape == expected.shape and np.allclose(observed, expected, atol=1e-4)


def is_raw(observations: Floats, scenario: Scenario) -> bool:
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


def is_scaled(observations: Floats, scenario: Scenario) -> bool:
    """Whether these can come from `ScaledObservation`, in markets with any number of VMs."""
    held = Observation(scenario, observations).column("held").astype(float)
    bound = Scaling(scenario).space.high.max()
    # Before they are bounded, holdings are centred on their mean.
    centred = held / np.maximum(bound - np.abs(held), 1e-9)
    return bool((np.abs(centred.sum(-1)) <= 1e-3 * (1 + np.abs(centred).sum(-1))).all())


def trained_without_masks(model: Any, scenario: Scenario) -> bool:
    """Whether a live MaskablePPO's last rollout allowed moves that the environment's masks rule out."""
    buffer: Any = getattr(model, "rollout_buffer", None)
    if not (hasattr(buffer, "action_masks") and buffer.full and buffer.action_masks.all()):
        return False
    if not isinstance(buffer.observations, np.ndarray) or buffer.obs_shape != scenario.observation_space().shape:
        return False
    observations = buffer.observations.reshape(-1, *buffer.obs_shape)
    observed = Observation(scenario, observations)
    return is_raw(observations, scenario) and not scenario.masks(observed.held, observed.movable).all()


def _has_counts(observations: Any) -> bool:
    """Whether some entry is a whole number above 1, as raw counts are and normalised values are not."""
    sizes = np.abs(_flat(observations))
    # The largest may be where `VecNormalize` clips.
    return bool(((sizes == np.rint(sizes)) & (sizes > 1) & (sizes < sizes.max())).any())


def _flat(observations: Any) -> Floats:
    parts = observations.values() if isinstance(observations, dict) else [observations]
    return np.concatenate([np.ravel(part) for part in parts])
