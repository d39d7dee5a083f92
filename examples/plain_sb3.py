"""Train Stable-Baselines3's PPO as on any other environment, then compare it with cMAP."""

import gymnasium as gym
from stable_baselines3 import PPO

from vmshare_train import compare

env = gym.make("vmshare_env:VMShare-v0")
model = PPO("MlpPolicy", env, gamma=0.5, learning_rate=0.002, n_steps=1024, n_epochs=4, seed=0, device="cpu")
model.learn(15_000)  # only a taste: a fair trial needs far more steps
compare(env, {"ppo": model}, episodes=50)
