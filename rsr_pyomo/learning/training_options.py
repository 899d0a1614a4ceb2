"""The options of training, and the record that it leaves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rsr_pyomo.errors import InputError
from rsr_pyomo.extras import require
from rsr_pyomo.learning.algebra import Array, Weights
from rsr_pyomo.learning.networks import whole_number

_MOST_REFINED = 3000  # weights; each refining step factorises a square matrix of that size


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a model is trained.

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
    """

    seed: int = 0
    validation: float | pd.DataFrame | Sequence[pd.DataFrame] = 0.25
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
    """The options to use. Fails at once, with the remedy, if nothing can be trained."""
    if not isinstance(training, Training | None):
        raise InputError(f"training must be a learning.Training(...), not {training!r}.")
    require("jax", "learn")
    require("optax", "learn")
    return training or Training()


def train(
    residuals: Callable[..., Array],
    start: Weights,
    cases: tuple[Array, ...],
    held_back: tuple[Array, ...],
    training: Training,
) -> tuple[Weights, dict[str, Any]]:
    """Train; the last array of each set of cases is 1 where there is a measurement."""
    from rsr_pyomo.learning.jax_optimiser import minimise

    size = sum(weight.size for weight in start.values())
    refine_steps = training.refine_steps
    if refine_steps is None:
        refine_steps = 200 if size <= 500 else 40 if size <= 1500 else 0
    if refine_steps and size > _MOST_REFINED:
        raise InputError(
            f"The model has {size} weights, and refining takes at most {_MOST_REFINED}. "
            "Make it smaller, or give refine_steps=0."
        )
    weights, history = minimise(
        residuals,
        start,
        cases,
        held_back,
        adam_steps=training.adam_steps,
        refine_steps=refine_steps,
        progress=training.progress,
    )
    steps, fitted, validated = np.array(history).T
    return weights, {
        "step": steps.astype(int),
        "training": np.sqrt(fitted / cases[-1].sum()),
        "validation": np.sqrt(validated / held_back[-1].sum()),
    }
