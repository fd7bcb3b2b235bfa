"""Policies, training and evaluation for halo-orbit stationkeeping."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agents.loading import load_policy

if TYPE_CHECKING:
    from agents.callback import SICallback
    from agents.evaluation import evaluate
    from agents.vec_env import SB3VecEnv

# These load torch or matplotlib, which take seconds, so they wait until they are asked for.
_LAZY = {"SICallback": "callback", "SB3VecEnv": "vec_env", "evaluate": "evaluation"}

__all__ = ["SB3VecEnv", "SICallback", "evaluate", "load_policy"]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(import_module(f"agents.{_LAZY[name]}"), name)
