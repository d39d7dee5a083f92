import os
import shutil
import subprocess
import sys
from pathlib import Path

import vmshare_env


def test_it_steps_where_no_cache_folder_can_be_written(tmp_path):
    # Files in the folders' places stop even root, which permissions would not.
    package = shutil.copytree(
        Path(vmshare_env.__file__).parent, tmp_path / "vmshare_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    home = tmp_path / "home"
    for blocker in home, *(module.with_name("__pycache__") for module in package.rglob("__init__.py")):
        blocker.touch()
    script = (
        "import gymnasium, vmshare_env; env = gymnasium.make('VMShare-v0'); env.reset(seed=0);"
        "print(vmshare_env.__file__, env.step(0)[1] > 0)"
    )
    variables = {"PATH": os.environ["PATH"], "HOME": str(home)}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=variables, text=True)
    assert output == f"{package / '__init__.py'} True\n"
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_constant_from_outside_the_kernels_folder_renames_their_cache(tmp_path):
    package = shutil.copytree(
        Path(vmshare_env.__file__).parent, tmp_path / "vmshare_env", ignore=shutil.ignore_patterns("__pycache__")
    )

    def cache_name():
        script = "from vmshare_env.kernel.step import step; print(step.__qualname__)"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path)

    before = cache_name()
    assert cache_name() == before
    auctions = package / "auctions.py"
    auctions.write_text(auctions.read_text().replace("TOLERANCE = 1e-12", "TOLERANCE = 1e-11"))
    assert cache_name() != before


def test_without_the_compiler_the_same_episodes_are_played():
    script = """
import gymnasium, vmshare_baselines
for env_id in "VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0", "VMShareBlind-v0":
    env = gymnasium.make(env_id, horizon=6, vms=3)
    observation, _ = env.reset(seed=1)
    agent = vmshare_baselines.CMAP(env, clocks="all", seed=0)
    for _ in range(6):
        observation, reward, *_ = env.step(agent.predict(observation)[0])
        print(round(reward, 9), round(float(observation.sum()), 3))
    print(round(vmshare_baselines.hindsight(env).value, 9))
"""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    plain = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert plain == subprocess.check_output(command)
