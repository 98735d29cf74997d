"""Certify and verify each .nl file of some folders, and set the costs against the plain solve.

    python -m benchmarks.certificates FOLDER ... --time-limit 30

Times are processor seconds, without reading the file. The exit code is 1 if a certificate is refused.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo

import pyomo_sbb

_WARM_UP = 0.1  # seconds: the first solve loads libraries, so it is done twice


def _timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def measure(path, time_limit):
    solver, record = pyo.SolverFactory("sbb"), {"set": path.parent.name, "name": path.stem}
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof")
        options = {"time_limit": time_limit, "certificate": proof}
        results, record["certified"] = _timed(solver.solve, pyomo_sbb.read_nl(path), options=options)
        record |= {"solve": str(results.solver.termination_condition), "bytes": proof.stat().st_size}
        try:
            verdict, record["check"] = _timed(pyomo_sbb.verify, pyomo_sbb.read_nl(path), proof)
        except pyomo_sbb.CertificateError as error:
            return record | {"status": "refused", "reason": str(error)}
    record |= {"status": verdict.status, "objective": verdict.objective, "bound": verdict.bound}
    if verdict.status != "bound":
        record["plain"] = _timed(solver.solve, pyomo_sbb.read_nl(path), options={"time_limit": time_limit})[1]
    return record


def _spread(values, pattern):
    return f"{statistics.median(values):{pattern}} ({max(values):{pattern}})" if values else "-"


def table(records):
    """Medians over the instances that are proven, with the largest in brackets."""
    lines = [
        "| Set | Instances | Proven | Refused | Plain solve, s | With the proof, times that "
        "| Check, times that | Checks within 10 times | Size, kB |",
        "|---" + "|--:" * 8 + "|",
    ]
    for name in dict.fromkeys(record["set"] for record in records):
        found = [record for record in records if record["set"] == name]
        proven = [record for record in found if "plain" in record]
        cells = [
            *(name, len(found), len(proven), sum(record["status"] == "refused" for record in found)),
            _spread([r["plain"] for r in proven], ".2f"),
            _spread([r["certified"] / r["plain"] for r in proven], ".1f"),
            _spread([r["check"] / r["plain"] for r in proven], ".1f"),
            sum(r["check"] <= 10 * r["plain"] for r in proven),
            _spread([r["bytes"] / 1000 for r in proven], ",.0f"),
        ]
        lines.append("| " + " | ".join(map(str, cells)) + " |")
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--time-limit", type=float, default=30.0)
    parser.add_argument("--records", type=Path, help="a file of JSON lines to resume from and add to")
    args = parser.parse_args(arguments)
    is_resumed = args.records is not None and args.records.exists()
    records = [json.loads(line) for line in args.records.read_text().splitlines()] if is_resumed else []
    done = {(record["set"], record["name"]) for record in records}
    paths = [path for folder in args.folders for path in sorted(folder.resolve().glob("*.nl"))]
    paths = [path for path in paths if (path.parent.name, path.stem) not in done]
    if paths:
        measure(paths[0], _WARM_UP)
    for path in paths:
        records.append(measure(path, args.time_limit))
        print(line := json.dumps(records[-1]), file=sys.stderr, flush=True)
        if args.records is not None:
            with args.records.open("a") as file:
                print(line, file=file)
    print(table(records))
    return int(any(record["status"] == "refused" for record in records))


if __name__ == "__main__":
    sys.exit(main())
