"""The time and memory that `hpccg build` takes for a melt of chains of 100 sites.

The model is the one that drivers/longer_chains.py fits, in its folder fit/model.
"""

import argparse
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

from launching import machine, output_of

LENGTH = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--sites", type=int, default=1_000_000)
    parser.add_argument("--ranks", type=int, default=2)
    options = parser.parse_args()
    launcher = ["mpiexec", "-n", options.ranks] if options.ranks > 1 else []
    with tempfile.TemporaryDirectory() as out:
        sizes = "--count", options.sites // LENGTH, "--length", LENGTH
        began = time.perf_counter()
        output_of(*launcher, sys.executable, "-m", "hpccg", "build", options.model, "--out", out, *sizes)
        seconds, report = time.perf_counter() - began, json.loads((Path(out) / "build.json").read_text())
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(machine())
    print(f"{options.sites} sites on {options.ranks} ranks: {seconds:.0f} s, and {usage.ru_utime:.0f} s of CPU")
    print(f"{usage.ru_maxrss / 1024:.0f} MiB on the largest rank")
    for check in report["checks"]:
        print(f"{check['name']}: {check['verdict']}, with an error of {check['error']:.3f}")


if __name__ == "__main__":
    main()
