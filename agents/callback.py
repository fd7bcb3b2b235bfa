"""Logging the Surprise Index beside the reward."""

import warnings

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

_AT_THE_END = {"si": "si/mean", "log_si": "si/mean_log", "alarm": "si/alarm_rate", "lost": "episode/loss_rate"}


class SICallback(BaseCallback):
    """Logs means over the episodes that ended, in all environments, since the logger last wrote.

    | Tag | Mean of |
    |---|---|
    | `episode/reward` | The return, before any ``VecNormalize`` |
    | `episode/dv_mps`, `episode/loss_rate` | Total Δv and loss, where the environment reports them |
    | `si/mean`, `si/mean_log` | The final SI and its natural log; TensorBoard stores a tiny SI as 0 |
    | `si/alarm_rate` | The alarm, if the wrapper runs it |
    """

    def _on_training_start(self) -> None:
        self._totals = np.zeros((2, self.training_env.num_envs))
        self._sums: dict[str, float] = {}
        self._episodes = 0

    def _on_step(self) -> bool:
        infos, normalizer = self.locals["infos"], self.model.get_vec_normalize_env()
        self._totals[0] += self.locals["rewards"] if normalizer is None else normalizer.get_original_reward()
        burns = "dv_mps" in infos[0]
        if burns:
            self._totals[1] += [info["dv_mps"] for info in infos]
        ended = np.flatnonzero(self.locals["dones"]).tolist()
        if not ended:
            return True
        if "si" not in infos[ended[0]]:
            warnings.warn("info has no SI, so none is logged; add SIWrapper or VectorSIWrapper", stacklevel=2)
        sums = {tag: sum(infos[i][key] for i in ended) for key, tag in _AT_THE_END.items() if key in infos[ended[0]]}
        sums["episode/reward"] = self._totals[0, ended].sum()
        if burns:
            sums["episode/dv_mps"] = self._totals[1, ended].sum()
        self._totals[:, ended] = 0.0
        if "episode/reward" not in self.logger.name_to_value:  # the logger has written and forgotten them
            self._sums, self._episodes = {}, 0
        self._episodes += len(ended)
        for tag, total in sums.items():
            self._sums[tag] = self._sums.get(tag, 0.0) + float(total)
            self.logger.record(tag, self._sums[tag] / self._episodes)
        return True
