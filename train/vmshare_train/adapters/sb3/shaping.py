"""Tell whether a Stable-Baselines3 model was trained on shaped rewards."""

from typing import Any

import gymnasium as gym

from vmshare_env.wrapper_stack import Layer, Role, WrapperStack, is_remote
from vmshare_env.wrappers import ShapedReward
from vmshare_train.adapters.sb3.inspection import has_learnt_in_its_env


def had_shaping(model: Any, stacks: list[WrapperStack]) -> bool | None:
    """None if nothing tells. `stacks` has the wrappers of each copy of the model's environment, if it holds one."""
    # `make_vec_env` marks the episodes that it logs, and a zip keeps the last of them.
    marks = {episode.get("shaped") for episode in getattr(model, "ep_info_buffer", None) or ()}
    if True in marks:
        return True
    if not stacks or (model.num_timesteps and not has_learnt_in_its_env(model)):
        return False if marks == {False} else None
    layers = [layer for stack in stacks for layer in stack.layers]
    base = stacks[0].base
    own = getattr(base, "__dict__", {})
    if own.get("shaping") is not None or any(map(_shapes, layers)):
        return True
    is_ours = "scenario" in own or is_remote(base)
    return False if is_ours and not any(map(_may_change_rewards, layers)) else None


def _shapes(layer: Layer) -> bool:
    return layer.name == "ShapedReward" or isinstance(layer.wrapper, ShapedReward)


def _may_change_rewards(layer: Layer) -> bool:
    step = getattr(type(layer.wrapper), "step", None)
    return layer.role is Role.DYNAMICS and step not in (gym.Wrapper.step, gym.ActionWrapper.step)
