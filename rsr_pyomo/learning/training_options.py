"""The options of training."""

from __future__ import annotations

from dataclasses import dataclass

from rsr_pyomo.arguments import whole_number
from rsr_pyomo.data.match_to_model import Data
from rsr_pyomo.errors import InputError
from rsr_pyomo.extras import require


@dataclass(frozen=True, kw_only=True)
class Training:
    """The options that say how a model is trained.

    Parameters
    ----------
    seed
        Decides the first weights, and a convex model's validation points.
    validation
        The share of the data that is held back (the end of each experiment), or separate data.
        The weights that predict it best are kept. With 0, all data are used for both.
    window
        The length, in samples, of the free runs whose error is minimised.
    adam_steps
        Full-batch Adam steps, with a rate that falls from 1e-2 to 1e-4.
    refine_steps
        Levenberg-Marquardt steps after those. They cost more, and gain the accuracy that
        an optimum needs. By default 200, and fewer for large models.
    progress
        Whether to show a progress bar in a terminal or notebook.

    Raises
    ------
    InputError
        If a count is not a whole number, `window` is below 2, or the share for `validation` is
        not from 0 to below 1.
    """

    seed: int = 0
    validation: float | Data = 0.25
    window: int = 60
    adam_steps: int = 2000
    refine_steps: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        whole_number(self.seed, "seed", 0)
        whole_number(self.window, "window", 2)
        whole_number(self.adam_steps, "adam_steps", 0)
        whole_number(self.refine_steps or 0, "refine_steps", 0)
        if isinstance(self.validation, int | float) and not 0 <= self.validation < 1:
            raise InputError(f"validation is a share, from 0 to below 1, not {self.validation}.")


def checked(training: Training | None) -> Training:
    """Give the options to use, or fail at once, with the remedy, if JAX or Optax is missing."""
    if not isinstance(training, Training | None):
        raise InputError(f"training must be a learning.Training(...), not {training!r}.")
    require("jax", "learn")
    require("optax", "learn")
    return training or Training()
