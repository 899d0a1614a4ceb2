"""Which inputs can affect which outputs at all, by the structure of a model's equations."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching

from rsr_pyomo.numerics.dae import Dae
from rsr_pyomo.numerics.functions import stack
from rsr_pyomo.numerics.linalg import Mask


def influence(dae: Dae, inputs: Sequence[int], outputs: Sequence[str]) -> Mask:
    """Mark, in a row for each output, the inputs from which a chain of equations leads to it."""
    states, count = dae.state_count, len(dae.unknown_names)
    rows = stack([dae.equations, *(dae[name] for name in outputs)])
    pattern = ca.jacobian_sparsity(rows, stack([dae.unknowns, *(dae.p[int(k)] for k in inputs)]))
    needs = sparse.csr_array((np.ones(pattern.nnz()), pattern.get_triplet()), pattern.shape)
    solved_by = maximum_bipartite_matching(needs[states:count, states:count], perm_type="row")
    if (solved_by < 0).any():
        return np.ones((len(outputs), len(inputs)), dtype=bool)
    equations = needs[np.append(np.arange(states), states + solved_by)]
    graph = sparse.vstack([equations, sparse.csr_array((len(inputs), needs.shape[1]))]).T
    reached = np.isfinite(dijkstra(graph, indices=count + np.arange(len(inputs))))
    return needs[count:] @ reached.T > 0
