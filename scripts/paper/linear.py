"""The linear dynamic case: the joint moments against simulation."""

from collections.abc import Iterator

import numpy as np

from competency import LinearGaussianModel, joint_moments
from scripts.paper import Claim

_ROWS, _RUNS = 6, 400_000


def moments() -> Iterator[Claim]:
    """A pushed cart with a changing time step, measured in position."""
    rng = np.random.default_rng(0)
    dt, u = rng.uniform(0.5, 1.5, _ROWS - 1), rng.normal(size=(_ROWS - 1, 1))
    F = np.array([[[1, step], [0, 1]] for step in dt])
    G = np.array([[[step**2 / 2], [step]] for step in dt])
    x0, P0, Q, R = np.array([1.0, -0.5]), np.diag([1.0, 0.25]), 0.1, 0.5
    mean, cov = joint_moments(LinearGaussianModel(F, [[1, 0]], R, x0, P0, G=G, Gamma=G, Q=Q), _ROWS, u)

    x, y = rng.multivariate_normal(x0, P0, _RUNS), np.empty((_RUNS, _ROWS))
    for k in range(_ROWS):
        y[:, k] = x[:, 0] + rng.normal(0, np.sqrt(R), _RUNS)
        if k + 1 < _ROWS:
            x = x @ F[k].T + (u[k] + rng.normal(0, np.sqrt(Q), (_RUNS, 1))) @ G[k].T

    def transition(i: int, k: int) -> np.ndarray:
        return np.array([[1, dt[i:k].sum()], [0, 1]])

    printed = [
        (transition(0, k) @ x0 + sum(transition(k + 1 - i, k) @ G[k - 1] @ u[k - 1] for i in range(1, k + 1)))[0]
        for k in range(_ROWS)
    ]
    variance = np.diag(cov)
    gaps = {
        "joint mean, Σ Φ(i,k) G[i−1] u[i−1]": (y.mean(axis=0) - mean) / np.sqrt(variance / _RUNS),
        "joint mean as printed, Σ Φ(k+1−i,k) G[k−1] u[k−1]": (y.mean(axis=0) - printed) / np.sqrt(variance / _RUNS),
        "covariance blocks": (np.cov(y.T) - cov) / np.sqrt((np.outer(variance, variance) + cov**2) / _RUNS),
    }
    for name, gap in gaps.items():
        worst = np.abs(gap).max()
        yield Claim(
            f"Linear system: {name}", f"within 4 standard errors of {_RUNS:,} runs", f"{worst:,.1f} errors", worst < 4
        )
