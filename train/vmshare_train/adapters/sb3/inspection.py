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


def has_learnt_in_its_env(model: Any) -> bool:
    """`load` and `set_env` clear the last observations unless asked not to, and only `learn` makes a logger."""
    return model.env is not None and last_observations(model) is not None and "_logger" in vars(model)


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
    """Whether the normalizer's statistics reproduce the model's last observations, or the last of their frames."""
    observed = last_observations(model)
    if observed is None or "old_obs" not in vars(normalizer):
        return False
    expected = _rows(normalizer.normalize_obs(normalizer.old_obs))
    return len(expected) == len(_rows(observed)) and all(map(_ends_with, _rows(observed), expected))


def _ends_with(rows: Floats, end: Floats) -> bool:
    last = rows[:, -end.shape[1] :]
    return last.shape == end.shape and np.allclose(last, end, atol=1e-4)


def could_have_columns(observations: Floats, scenario: Scenario) -> bool:
    """Whether raw observations obey the columns that the scenario's rules add. Other rules add as many."""
    observed = Observation(scenario, observations)
    held = observed.column("held")
    for name in scenario.columns:
        values = observed.column(name)
        if name == "room" and np.ptp(held + values, axis=0).any():
            return False
        if name == "incoming" and (values > held).any():
            return False
        if name.endswith("_left") and (np.ptp(values, axis=1).any() or values.min() < (name == "moves_left")):
            return False
    return True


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
    return np.concatenate([part.ravel() for part in _rows(observations)])


def _rows(observations: Any) -> list[Floats]:
    """Each part of a batch of observations, with a flat row for each environment."""
    parts = [observations[key] for key in sorted(observations)] if isinstance(observations, dict) else [observations]
    return [np.reshape(part, (len(part), -1)) for part in parts]
