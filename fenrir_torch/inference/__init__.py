"""What follows a fit: profile likelihoods, prediction bands, posterior samples and model comparison."""

from fenrir_torch.fitting.record import Derived
from fenrir_torch.inference.comparison import LikelihoodRatio, compare, likelihood_ratio_test
from fenrir_torch.inference.derivation import derive
from fenrir_torch.inference.misses import Residuals, residuals
from fenrir_torch.inference.prediction import Band, Prediction, predict
from fenrir_torch.inference.profiles import Profile, profile
from fenrir_torch.inference.sampling import SamplingWarning, sample

__all__ = [
    "Band",
    "Derived",
    "LikelihoodRatio",
    "Prediction",
    "Profile",
    "Residuals",
    "SamplingWarning",
    "compare",
    "derive",
    "likelihood_ratio_test",
    "predict",
    "profile",
    "residuals",
    "sample",
]
