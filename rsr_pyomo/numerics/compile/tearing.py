"""The order in which variables can be computed, and the few that must be iterated on."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from graphlib import TopologicalSorter


def tear(
    needs: Mapping[int, Sequence[int]], preferred: Collection[int] = ()
) -> tuple[list[int], list[int]]:
    """Break every loop of a graph; give the torn nodes, and the others in order of computation.

    A node with one neighbour on either side can be bypassed without changing the smallest
    tear set (the reductions of Levy and Low). Where none is left, the busiest node is torn.
    `preferred` nodes are bypassed last, so that they are torn where there is a choice.
    """
    before = {node: {other for other in others if other in needs} for node, others in needs.items()}
    after: dict[int, set[int]] = {node: set() for node in needs}
    for node, others in before.items():
        for other in others:
            after[other].add(node)
    torn: list[int] = []
    pending = dict.fromkeys(needs)
    spared = set(preferred)

    def remove(node: int, *, bypass: bool) -> None:
        sources, targets = before.pop(node) - {node}, after.pop(node) - {node}
        for source in sources:
            after[source].discard(node)
            after[source].update(targets if bypass else ())
        for target in targets:
            before[target].discard(node)
            before[target].update(sources if bypass else ())
        pending.pop(node, None)
        pending.update(dict.fromkeys(sorted(sources | targets)))

    while before:
        if not pending and spared:
            pending.update(dict.fromkeys(sorted(spared & before.keys())))
            spared.clear()
            continue
        if not pending:
            torn.append(max(before, key=lambda node: len(before[node]) * len(after[node])))
            remove(torn[-1], bypass=False)
            continue
        node, _ = pending.popitem()
        if node in before[node]:
            torn.append(node)
            remove(node, bypass=False)
        elif min(len(before[node]), len(after[node])) <= (node not in spared):
            remove(node, bypass=True)

    kept = needs.keys() - set(torn)
    graph = {node: [other for other in needs[node] if other in kept] for node in sorted(kept)}
    return sorted(torn), list(TopologicalSorter(graph).static_order())
