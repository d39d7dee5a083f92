"""PPO in plain torch over `gym.make_vec`, with both aids to training."""

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import Wrapped, score

ENV_ID = "VMShareDynamic-v0"
STEPS = 500_000
COPIES = 128
ROLLOUT = 32
GAMMA = 0.95
LAMBDA = 0.8

torch.manual_seed(0)
envs = gym.make_vec(ENV_ID, COPIES, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
envs = ScaledObservation(ShapedReward(envs, gamma=GAMMA))


def network(outputs: int) -> nn.Module:
    inputs = gym.spaces.flatdim(envs.single_observation_space)
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


actor = network(gym.spaces.flatdim(envs.single_action_space))
critic = network(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=0.002)


@torch.no_grad()
def collect(observation):
    """Play one rollout. Return the observation after it, and its columns with one row per step and copy."""
    steps = []
    for _ in range(ROLLOUT):
        action = Categorical(logits=actor(observation)).sample()
        following, reward, terminated, _, _ = envs.step(action.numpy())
        steps.append((observation, action, torch.tensor(reward).float(), torch.tensor(~terminated)))
        observation = torch.tensor(following)
    seen, actions, rewards, goes_on = map(torch.stack, zip(*steps, strict=True))

    # Shaped episodes end as terminated, so there is no truncation to bootstrap.
    values = critic(torch.cat([seen, observation[None]])).squeeze(2)
    advantages = rewards + GAMMA * goes_on * values[1:] - values[:-1]
    for t in reversed(range(ROLLOUT - 1)):
        advantages[t] += GAMMA * LAMBDA * goes_on[t] * advantages[t + 1]
    log_probs = Categorical(logits=actor(seen)).log_prob(actions)
    columns = seen, actions, log_probs, advantages, advantages + values[:-1]
    return observation, [column.flatten(0, 1) for column in columns]


def update(seen, actions, old_log_probs, advantages, returns):
    policy = Categorical(logits=actor(seen))
    ratio = (policy.log_prob(actions) - old_log_probs).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = torch.min(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages).mean()
    value_loss = (critic(seen).squeeze(1) - returns).square().mean()
    optimizer.zero_grad()
    (value_loss - gain - 0.03 * policy.entropy().mean()).backward()
    optimizer.step()


observation = torch.tensor(envs.reset(seed=0)[0])
for _ in range(STEPS // (COPIES * ROLLOUT)):
    observation, columns = collect(observation)
    for _ in range(4):
        for rows in torch.randperm(COPIES * ROLLOUT).split(1024):
            update(*(column[rows] for column in columns))


@torch.no_grad()
def act(observation):
    return actor(torch.tensor(observation)).argmax().item()


# The policy must be played as it was trained: on scaled observations.
print(f"score {score(ENV_ID, Wrapped(act, wrapper=ScaledObservation)).value:.3f}")
