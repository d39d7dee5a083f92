"""Frames of a market with lending."""

import gymnasium as gym

import vmshare_env  # noqa: F401


def test_a_frame_shows_the_loans_and_the_supply_after_them():
    env = gym.make("VMShareDynamic-v0", vms=10, lending_cost=0.05, migration_time=2, render_mode="ansi").unwrapped
    env.reset(seed=0)
    loans = 0
    for action in range(12):
        info = env.step(action)[4]
        lines = env.render().splitlines()[2:-1]
        for line, sale, borrowed in zip(lines, env.last_sales(), info["borrowed"], strict=True):
            assert (line.count("■"), line.count("■") + line.count("□")) == (sale.allocation.sum(), sale.supply)
            assert [word for word in line.split() if word[0] in "+-"] == ([f"{borrowed:+}"] if borrowed else [])
            loans += borrowed > 0
        assert sum(line.count("▷") for line in lines) == 10 - sum(sale.supply for sale in env.last_sales())
    assert loans
