"""Training by Adam, then Levenberg-Marquardt. This is the only module that imports JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from tqdm.auto import tqdm

from rsr_pyomo.errors import SolveError
from rsr_pyomo.learning.algebra import Algebra, Array, Weights

Cases = tuple[Array, ...]  # arrays with a row for each window or point
Residuals = Callable[[Algebra, Weights, Cases], Array]

_STEPS_PER_CHECK = 50
_JACOBIAN_ENTRIES = 5_000_000  # held at once; more data is summed in parts
_NEWTON_STEPS = 10


class JaxAlgebra(Algebra):
    """Arithmetic on JAX tracers."""

    xp = jnp

    def solve(self, residuals: Callable[[Array], Array], guess: Array) -> Array:
        def newton(function: Callable[[Array], Array], start: Array) -> Array:
            def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                x = pair[1]
                return x, x - jnp.linalg.solve(jax.jacfwd(function)(x), function(x))

            near, last = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (start, start))
            settled = jnp.abs(last - near) <= 1e-7 * (1.0 + jnp.abs(last))
            return jnp.where(settled.all(), last, jnp.nan)

        def linear(function: Callable[[Array], Array], right: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(function)(right), right)

        return jax.lax.custom_root(residuals, jnp.asarray(guess), newton, linear)

    def repeat(
        self, step: Callable[[Array, Any], Array], state: Array, rows: Sequence[Array]
    ) -> Array:
        return jax.lax.scan(lambda x, row: (step(x, row), None), jnp.asarray(state), tuple(rows))[0]

    def record(self, step: Callable[[Array, Any], Any], state: Array, rows: Array) -> Array:
        return jax.lax.scan(step, state, rows)[1]


def minimise(
    residuals: Residuals,
    start: Weights,
    training: Cases,
    validation: Cases,
    *,
    adam_steps: int,
    refine_steps: int,
    progress: bool,
) -> tuple[Weights, list[tuple[int, float, float]]]:
    """Minimise the squared residuals; keep the weights that do best on the validation cases.

    Returns those weights, and (step, training sum of squares, validation sum) along the way.
    """
    with jax.enable_x64(True):
        flat, unflatten = ravel_pytree(start)

        def errors(flat: Array, cases: Cases) -> Array:
            weights = unflatten(flat)
            return jax.vmap(lambda case: residuals(JaxAlgebra(), weights, case))(cases).ravel()

        squares = jax.jit(lambda flat, cases: jnp.sum(errors(flat, cases) ** 2))
        history: list[tuple[int, float, float]] = []
        best, least = flat, np.inf

        def refined() -> Iterator[tuple[int, Array]]:
            # Runs after Adam has ended, so it starts from Adam's best weights.
            for step, new in _levenberg_marquardt(errors, squares, best, training, refine_steps):
                yield adam_steps + step, new

        trials = chain([(0, flat)], _adam(errors, flat, training, adam_steps), refined())
        total, hidden = adam_steps + refine_steps, None if progress else True
        with tqdm(total=total, desc="training", disable=hidden, leave=False) as bar:
            for step, trial in trials:
                checked = float(squares(trial, validation))
                history.append((step, float(squares(trial, training)), checked))
                if checked < least:
                    best, least = trial, checked
                bar.update(step - bar.n)
        if not np.isfinite([least, history[0][1]]).all():
            raise SolveError(
                "Training failed: the model's predictions are not finite. Try a shorter window "
                "or, for a hybrid model, more substeps."
            )
        return {name: np.array(value) for name, value in unflatten(best).items()}, history


def _adam(errors: Any, flat: Array, cases: Cases, steps: int) -> Iterator[tuple[int, Array]]:
    rate = optax.exponential_decay(1e-2, max(steps, 1), 1e-2)
    method = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(rate))

    @jax.jit
    def advance(carried: Any, cases: Cases, count: int) -> Any:
        def step(_: int, carried: Any) -> Any:
            flat, memory = carried
            slope = jax.grad(lambda flat: jnp.mean(errors(flat, cases) ** 2))(flat)
            change, memory = method.update(slope, memory)
            return flat + change, memory

        return jax.lax.fori_loop(0, count, step, carried)

    carried = (flat, method.init(flat))
    for done in range(0, steps, _STEPS_PER_CHECK):
        count = min(_STEPS_PER_CHECK, steps - done)
        carried = advance(carried, cases, count)
        yield done + count, carried[0]


def _levenberg_marquardt(
    errors: Any, squares: Any, flat: Array, cases: Cases, steps: int
) -> Iterator[tuple[int, Array]]:
    flat = np.asarray(flat)
    linearise = jax.jit(jax.jacfwd(lambda flat, part: (errors(flat, part),) * 2, has_aux=True))
    entries = jax.eval_shape(errors, flat, cases).size * flat.size
    parts = np.array_split(np.arange(len(cases[0])), 1 + entries // _JACOBIAN_ENTRIES)
    damping, value = 1.0, float(squares(flat, cases))
    for step in range(1, steps + 1):
        curvature, slope = np.zeros((flat.size, flat.size)), np.zeros(flat.size)
        for rows in filter(len, parts):
            jacobian, gaps = map(np.asarray, linearise(flat, tuple(a[rows] for a in cases)))
            curvature += jacobian.T @ jacobian
            slope += jacobian.T @ gaps
        while True:
            try:
                trial = flat - cho_solve(cho_factor(curvature + damping * np.eye(flat.size)), slope)
                reached = float(squares(trial, cases))
            except (LinAlgError, ValueError):
                reached = np.inf
            if reached < value:
                break
            damping *= 4.0
            if damping > 1e12:
                return
        flat, value, damping = trial, reached, max(damping / 3.0, 1e-12)
        yield step, flat
