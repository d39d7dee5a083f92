"""Train Stable-Baselines3's PPO with both aids to training, watch its score, then compare it with cMAP."""

from stable_baselines3 import PPO

from vmshare_train import ScoreCallback, compare, make_vec_env

ENV_ID = "VMShare-v0"

envs = make_vec_env(ENV_ID, 32, shaping=0.8, scaled=True, staggered=True)
model = PPO(
    "MlpPolicy", envs, gamma=0.8, learning_rate=0.002, n_steps=32, batch_size=256, n_epochs=4, seed=0, device="cpu"
)
model.learn(500_000, callback=ScoreCallback(ENV_ID, every=50_000, episodes=50, verbose=1))
compare(ENV_ID, {"ppo": model}, episodes=50)
