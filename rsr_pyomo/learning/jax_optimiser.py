"""Training by Adam, then Levenberg-Marquardt. This is the only module that loads JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from tqdm.auto import tqdm

from rsr_pyomo.errors import InputError, SolveError
from rsr_pyomo.learning.algebra import Algebra, Array, Arrays, Recorder, Transition, Weights
from rsr_pyomo.learning.training_options import Training

_Errors = Callable[[Array, Arrays], Array]  # of the weights as one vector, on some cases
_AdamState = tuple[Array, optax.OptState]

_STEPS_PER_CHECK = 50
_JACOBIAN_ENTRIES = 5_000_000  # held at once; more data is summed in parts
_NEWTON_STEPS = 10
_MOST_REFINED = 3000  # weights; each refining step factorises a square matrix of that size


class JaxAlgebra(Algebra):
    """Arithmetic on JAX tracers."""

    xp = jnp

    def solve(self, residuals: Callable[[Array], Array], guess: Array) -> Array:
        """Take a fixed number of Newton steps, which JAX can differentiate; NaN if unsettled."""

        def newton(function: Callable[[Array], Array], start: Array) -> Array:
            def step(_count: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                _, x = pair
                return x, x - jnp.linalg.solve(jax.jacfwd(function)(x), function(x))

            near, last = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (start, start))
            settled = jnp.abs(last - near) <= 1e-7 * (1.0 + jnp.abs(last))
            return jnp.where(settled.all(), last, jnp.nan)

        def linear(function: Callable[[Array], Array], right: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(function)(right), right)

        return jax.lax.custom_root(residuals, jnp.asarray(guess), newton, linear)

    def repeat(self, step: Transition, state: Array, rows: Arrays) -> Array:
        return jax.lax.scan(lambda x, row: (step(x, row), None), jnp.asarray(state), tuple(rows))[0]

    def record(self, step: Recorder, state: Array, rows: Array) -> Array:
        return jax.lax.scan(step, state, rows)[1]


def minimise(
    residuals: Callable[[Algebra, Weights, Arrays], Array],
    start: Weights,
    cases: Arrays,
    checks: Arrays,
    training: Training,
) -> tuple[Weights, dict[str, Array]]:
    """Minimise the squared residuals on `cases`, and keep the weights that do best on `checks`.

    Both are arrays with a row for each window or point, and the last array of each is 1 where
    there is a measurement. With the weights comes the record of the root mean square errors on
    both, by step of training.
    """
    adam_steps, refine_steps = training.adam_steps, _refine_steps(training, start)
    with jax.enable_x64(True):
        flat, unflatten = ravel_pytree(start)

        def errors(flat: Array, cases: Arrays) -> Array:
            weights = unflatten(flat)
            return jax.vmap(lambda case: residuals(JaxAlgebra(), weights, case))(cases).ravel()

        squares = jax.jit(lambda flat, cases: jnp.sum(errors(flat, cases) ** 2))
        history: list[tuple[int, float, float]] = []
        best, least = flat, np.inf

        def refined() -> Iterator[tuple[int, Array]]:
            # Runs after Adam has ended, so it starts from Adam's best weights.
            for step, new in _levenberg_marquardt(errors, squares, best, cases, refine_steps):
                yield adam_steps + step, new

        trials = chain([(0, flat)], _adam(errors, flat, cases, adam_steps), refined())
        total, hidden = adam_steps + refine_steps, None if training.progress else True
        with tqdm(total=total, desc="training", disable=hidden, leave=False) as bar:
            for step, trial in trials:
                checked = float(squares(trial, checks))
                history.append((step, float(squares(trial, cases)), checked))
                if checked < least:
                    best, least = trial, checked
                bar.update(step - bar.n)
        weights = {name: np.array(value) for name, value in unflatten(best).items()}
    steps, fitted, validated = np.array(history).T
    if not np.isfinite([least, fitted[0]]).all():
        raise SolveError(
            "Training failed: the model's predictions are not finite. Try a shorter window "
            "or, for a hybrid model, more substeps."
        )
    return weights, {
        "step": steps.astype(int),
        "training": np.sqrt(fitted / cases[-1].sum()),
        "validation": np.sqrt(validated / checks[-1].sum()),
    }


def _refine_steps(training: Training, weights: Weights) -> int:
    """Choose the number of Levenberg-Marquardt steps, which a large model cannot afford."""
    size = sum(weight.size for weight in weights.values())
    if training.refine_steps is None:
        return 200 if size <= 500 else 40 if size <= 1500 else 0
    if training.refine_steps and size > _MOST_REFINED:
        raise InputError(
            f"The model has {size} weights, and refining takes at most {_MOST_REFINED}. "
            "Make it smaller, or give refine_steps=0."
        )
    return training.refine_steps


def _adam(errors: _Errors, flat: Array, cases: Arrays, steps: int) -> Iterator[tuple[int, Array]]:
    """Take full-batch Adam steps, and yield the count and the weights after every few."""
    rate = optax.exponential_decay(1e-2, max(steps, 1), 1e-2)
    method = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(rate))

    @jax.jit
    def advance(carried: _AdamState, cases: Arrays, count: int) -> _AdamState:
        def step(_: int, carried: _AdamState) -> _AdamState:
            flat, memory = carried
            slope = jax.grad(lambda flat: jnp.mean(errors(flat, cases) ** 2))(flat)
            change, memory = method.update(slope, memory)
            return flat + change, memory

        return jax.lax.fori_loop(0, count, step, carried)

    memory = method.init(flat)
    for done in range(0, steps, _STEPS_PER_CHECK):
        count = min(_STEPS_PER_CHECK, steps - done)
        flat, memory = advance((flat, memory), cases, count)
        yield done + count, flat


def _levenberg_marquardt(
    errors: _Errors, squares: _Errors, flat: Array, cases: Arrays, steps: int
) -> Iterator[tuple[int, Array]]:
    """Yield the count and the weights after each step, until no damping lowers the squares."""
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
