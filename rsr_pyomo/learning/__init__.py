"""Models learned from plant data. Training needs the extra ``learn``; using a model does not."""

from rsr_pyomo.learning.train import black_box, convex, hybrid, koopman
from rsr_pyomo.learning.trained_models import load
from rsr_pyomo.learning.training_options import Training

__all__ = ["Training", "black_box", "convex", "hybrid", "koopman", "load"]
