"""The Surprise Index: how unlikely a series of measurements is under a model."""

from competency.ballistic import BallisticModel
from competency.fitted import FittedModel
from competency.fitting import collect_rollouts, fit_model
from competency.index import surprise_index
from competency.joint import joint_moments
from competency.linear import LinearGaussianModel
from competency.model import Model
from competency.scoring import Scores, score
from competency.sigma import SigmaWeights, unscented_transform
from competency.unscented import SigmaPointModel
from competency.wrappers import SIWrapper, VectorSIWrapper

__all__ = [
    "BallisticModel",
    "FittedModel",
    "LinearGaussianModel",
    "Model",
    "SIWrapper",
    "Scores",
    "SigmaPointModel",
    "SigmaWeights",
    "VectorSIWrapper",
    "collect_rollouts",
    "fit_model",
    "joint_moments",
    "score",
    "surprise_index",
    "unscented_transform",
]
