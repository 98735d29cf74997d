"""Time and memory of `reduction_constraints` on one sparse model.

Run as `python -m benchmarks.thesis_scale PRODUCTS METHOD`, as `benchmarks.thesis` does: only in a fresh
process does the growth of the resident memory show what the transformation takes.
"""

import json
import sys
import threading
import time

import psutil
import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the transformations)
from benchmarks.thesis_models import sparse_network


def measure(products: int, method: str) -> dict[str, float]:
    transformation = pyo.TransformationFactory("reduction_constraints")
    transformation.apply_to(sparse_network(50), method=method)  # loads the kernels
    model, process, done = sparse_network(products), psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            resident.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    report = transformation.apply_to(model, method=method)
    seconds = time.perf_counter() - start
    done.set()
    return {
        "constraints": report.constraints,
        "products_after": report.products_after,
        "seconds": seconds,
        "megabytes": (max(*resident, process.memory_info().rss) - resident[0]) / 1e6,
    }


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), sys.argv[2])))
