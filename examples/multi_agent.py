"""One agent per station, in PettingZoo's parallel form. Each runs cMAP on what it alone can see."""

from vmshare_baselines import CMAP
from vmshare_env import multiagent

env = multiagent.parallel_env("VMShare-v0", reward="local")
agents = {name: CMAP(env, beta=50, seed=k) for k, name in enumerate(env.possible_agents)}
earned = dict.fromkeys(agents, 0.0)

observations, infos = env.reset(seed=0)
while env.agents:
    actions = {name: agents[name].predict_station(observations[name]) for name in env.agents}
    observations, rewards, terminations, truncations, infos = env.step(actions)
    for name, reward in rewards.items():
        earned[name] += reward

print(f"cMAP earned {sum(earned.values()):.1f}:", {name: round(total, 1) for name, total in earned.items()})
