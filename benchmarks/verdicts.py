"""How often the verdict is right: an exact model of a liquid of trimers, and two wrong ones, on many seeds."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from hpccg.parallel.launch import world

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from support.judging import judge_trimers, trimer_model

MODELS = {
    "exact, by force matching": lambda: None,
    "with its well 30% too deep": lambda: trimer_model(depth=1.3),
    "with no angle term": lambda: trimer_model(has_angles=False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(1, parser.parse_args().seeds + 1)
    print("| model | met | undecided | missed | median length of the fine run |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, model in MODELS.items():
            reports = [judge_trimers(world(), folder, model(), seed) for seed in seeds]
            counts, steps = (
                Counter(each["verdict"] for each in reports),
                [each["check"]["fine_steps"] for each in reports],
            )
            row = [
                name,
                *(counts[verdict] for verdict in ("met", "undecided", "missed")),
                sorted(steps)[len(steps) // 2],
            ]
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
