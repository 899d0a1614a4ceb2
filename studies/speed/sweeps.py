"""Scenario 4: a long sweep on one and on two Dask workers, in wall time."""

from __future__ import annotations

import importlib.util
import time
from typing import Any

import numpy as np

import rsr_pyomo as rsr
from models import first_order
from studies.harness import Report
from studies.speed.measure import Row

GRID = {"Da": np.geomspace(1.1, 100, 50), "alpha": np.linspace(0, 1, 40)}


def on_workers(count: int) -> tuple[Any, Row]:
    from distributed import Client, LocalCluster

    plant, begin = first_order.build(), time.perf_counter()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        rsr.sweep(plant, {"Da": np.linspace(1, 2, 64)}, executor=client)  # imports and compiles
        ready = time.perf_counter()
        table = rsr.sweep(plant, GRID, executor=client)
        each = 1e3 * (time.perf_counter() - ready) / len(table)
    return table, Row(f"sweep-{count}-workers", "ours", ready - begin, each)


def run(report: Report) -> list[Row]:
    report.section("A sweep on Dask")
    if importlib.util.find_spec("distributed") is None:
        report.text("Skipped: the extra `dask` is not installed.")
        return []
    report.text(
        "2,000 steady states of the first-order loop, each from no guess, on a local scheduler "
        "with worker processes. The time is wall time per point, once the workers have started."
    )
    (first, one), (second, two) = on_workers(1), on_workers(2)
    report.claim(
        "Both give the same table, with no failure",
        first.equals(second) and (first["status"] == "ok").all(),
    )
    report.limit(
        "Throughput of two workers over one",
        one.median_ms / two.median_ms,
        at_least=1.7,
        required=False,
    )
    return [one, two]
