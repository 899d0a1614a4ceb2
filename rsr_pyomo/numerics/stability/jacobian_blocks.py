"""The strongly connected blocks of a model's Jacobian, whose eigenvalues together are the model's.

What only passes downstream joins no block, so a long tube is many tiny ones. That is quick, and it
avoids the ill-conditioned eigenvalues that convection gives the whole matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from rsr_pyomo.errors import SolveError
from rsr_pyomo.numerics.dae import Dae
from rsr_pyomo.numerics.linalg import DENSE_LIMIT, Factor, Indices, Matrix, Vector, dense

HIGH_INDEX = "The algebraic equations are singular at this state, so the index is above 1 here."


class Blocks(NamedTuple):
    """Blocks of one shape, which are worked on together; each array has a row for each block.

    A block's `unknowns` begin with its states, and each is matched to one of `equations`.
    """

    equations: Indices
    unknowns: Indices
    state_count: int

    @property
    def states(self) -> Indices:
        return self.unknowns[:, : self.state_count]

    def only(self, block: int) -> Blocks:
        return Blocks(self.equations[[block]], self.unknowns[[block]], self.state_count)

    def part(self, jacobian: Matrix) -> Matrix:
        """Cut the first block out of a Jacobian."""
        return jacobian[self.equations[0]][:, self.unknowns[0]]

    def reduced(self, jacobian: Matrix, scale: Vector) -> tuple[Vector, Vector]:
        """Give each block's state matrix, and how its algebraic unknowns follow its states.

        Both are in units of `scale`. ``SolveError`` is raised if those unknowns are not determined.
        """
        n, sizes = self.state_count, scale[self.unknowns]
        try:
            if self.unknowns.shape[1] > DENSE_LIMIT:  # such a block comes alone
                part = self.part(jacobian)
                moves = -Factor(part[n:, n:], sizes[0, n:]).solve(dense(part[n:, :n]))
                matrices, following = (
                    (dense(part[:n, :n]) + part[:n, n:] @ moves)[None],
                    moves[None],
                )
            else:
                parts = self._gathered(jacobian)
                matrices, following = parts[:, :n, :n], parts[:, n:, :n]
                if following.size:
                    following = -np.linalg.solve(parts[:, n:, n:], following).astype(float)
                    matrices = matrices + parts[:, :n, n:] @ following
        except np.linalg.LinAlgError as error:
            raise SolveError(HIGH_INDEX) from error
        by = sizes[:, None, :n]
        return matrices * (by / sizes[:, :n, None]), following * (by / sizes[:, n:, None])

    def _gathered(self, jacobian: Matrix) -> Vector:
        rows, columns = self.equations[:, :, None], self.unknowns[:, None, :]
        if not sparse.issparse(jacobian):
            return jacobian[rows, columns]
        rows, columns = np.broadcast_arrays(rows, columns)
        return np.asarray(jacobian[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def blocks_of(dae: Dae, jacobian: Matrix) -> list[Blocks]:
    """Find the blocks that hold states, by the entries that are not 0 at this point."""
    rows, columns = jacobian.nonzero()
    pattern = rows.tobytes() + columns.tobytes()
    recent: dict[bytes, list[Blocks]] = dae.cached("blocks", dict)
    found = recent.get(pattern)
    if found is None:
        found = _split(rows, columns, dae.state_count, jacobian.shape[0])
        if len(recent) > 8:
            recent.clear()
        recent[pattern] = found
    return found


def _split(rows: Indices, columns: Indices, count: int, size: int) -> list[Blocks]:
    places = (rows.astype(np.int32), columns.astype(np.int32))
    graph = sparse.csr_array((np.ones(len(rows)), places), (size, size))
    equations = np.arange(size)
    if size > count:
        matched = maximum_bipartite_matching(graph[count:, count:], perm_type="row")
        if (matched < 0).any():
            raise SolveError(HIGH_INDEX)
        equations[count:] = count + matched
        graph = graph[equations]
    labels = connected_components(graph, connection="strong")[1]
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    shapes: dict[tuple[int, int, int], list[Indices]] = {}
    for label, states in enumerate(np.bincount(labels[:count]).tolist()):
        if states:
            length = len(members[label])
            alone = label if length > DENSE_LIMIT else -1
            shapes.setdefault((states, length, alone), []).append(members[label])
    return [
        Blocks(equations[np.array(alike)], np.array(alike), states)
        for (states, _, _), alike in shapes.items()
    ]
