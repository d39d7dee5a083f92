"""A Stable-Baselines3 callback that records a learning curve of scores."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from vmshare_env.checks import whole
from vmshare_train.evaluate.evaluation_set import curve_key, scores_of
from vmshare_train.evaluate.score import score
from vmshare_train.play.tested_scenario import scenario_to_test


class ScoreCallback(BaseCallback):
    """A Stable-Baselines3 callback that scores the model on tuning episodes as it learns.

    It scores at the start, every `every` steps, and at the end. Each score, a share of the hindsight optimum, goes
    to the model's logger as `eval/score`, and to the list `model.vmshare_scores` as [steps, score]. A zip keeps that
    list, and `compare` draws it on this market. Training ends with the weights that it would have had without it.

    Args:
        env: the market to score on, as `score` takes it. The model brings its own training wrappers.
        every: environment steps between scores, summed over all copies.
        episodes: for each score. By default 200, or 50 where the optimum is replaced by a bound.
        seed: picks the tuning episodes, which are the same for every score.
        verbose: 1 prints each score.
        **settings: any setting of the environment but `split`.

    Raises:
        ValueError: `every` or a setting is invalid.
    """

    def __init__(
        self,
        env: Any,
        every: int = 50_000,
        *,
        episodes: int | None = None,
        seed: int = 0,
        verbose: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__(verbose)
        if "split" in settings:
            raise ValueError("ScoreCallback takes no split: it uses tuning episodes, so that nobody tunes on the test")
        self._market = curve_key(scenario_to_test(env, settings))
        self._env = env
        self._every = whole("every", every, 1)
        self._options = {"episodes": episodes, "seed": seed, **settings}
        self._curve: list[list[float]] = []

    def _on_training_start(self) -> None:
        # A model that goes on keeps its curve. On another market, or with its steps reset, it begins a new one.
        earlier = scores_of(self.model, self._market)
        self._curve = [point for point in earlier if point[0] <= self.model.num_timesteps]
        self.model.vmshare_scores = self._curve  # type: ignore[attr-defined]
        self.model.vmshare_scores_market = self._market  # type: ignore[attr-defined]
        self._add_point()

    def _on_step(self) -> bool:
        if self.model.num_timesteps // self._every > self._curve[-1][0] // self._every:
            self._add_point()
        return True

    def _on_training_end(self) -> None:
        self._add_point()

    def _add_point(self) -> None:
        steps = int(self.model.num_timesteps)
        value = float(score(self._env, self.model, **self._options).value)
        if self._curve and self._curve[-1][0] == steps:
            self._curve.pop()  # it was taken before the last update
        self._curve.append([steps, value])
        self.logger.record("eval/score", value)
        self.logger.dump(steps)
        if self.verbose:
            print(f"{steps:,} steps: score {value:.4f}")
