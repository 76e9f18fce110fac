"""What the drivers share: their arguments, their checkpoints and their results."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hpccg

CHECKPOINT_STEPS = 50_000


class Study:
    """Each simulation of a study has a checkpoint of its own, so a restart skips those that have ended."""

    def __init__(self, description: str) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--size", choices=["quick", "standard", "paper"], default="standard")
        parser.add_argument("--out", type=Path, required=True, metavar="DIR")
        earlier = parser.add_mutually_exclusive_group()
        earlier.add_argument("--restart", action="store_true", help="go on from the checkpoints")
        earlier.add_argument("--overwrite", action="store_true", help="start afresh, and replace earlier results")
        parser.add_argument("--walltime", type=float, metavar="SECONDS", help="stop with a checkpoint after this long")
        self._options = parser.parse_args()
        self.size, self.out = self._options.size, self._options.out
        self.comm = hpccg.build_lattice("sc", 1, 1.0).comm
        self._rows: list[dict[str, Any]] = []
        hpccg.show_messages()

    def __enter__(self) -> "Study":
        return self

    def checkpoint(self, name: str) -> hpccg.Checkpoint:
        self._say(name)
        options, path = self._options, self.out / "checkpoints" / self.size / f"{name.replace(' ', '-')}.h5"
        return hpccg.Checkpoint(
            path, CHECKPOINT_STEPS, restart=options.restart, walltime=options.walltime, overwrite=options.overwrite
        )

    def continued(self, checkpoint: hpccg.Checkpoint) -> hpccg.Checkpoint:
        """The same file, for a second job that goes on from the first."""
        return hpccg.Checkpoint(checkpoint.path, CHECKPOINT_STEPS, restart=True, walltime=self._options.walltime)

    def run_options(self) -> dict[str, Any]:
        """Those of its arguments that a job of a case takes too."""
        return {name: getattr(self._options, name) for name in ("restart", "overwrite", "walltime")}

    def _say(self, text: str) -> None:
        if self.comm.rank == 0:
            print(text, file=sys.stderr, flush=True)

    def report(self, quantity: str, value: float, error: float | None = None, published: float | None = None) -> None:
        numbers = {"value": value, "error": error, "published": published}
        row = {key: float(x) if x is not None and math.isfinite(x) else None for key, x in numbers.items()}
        self._rows.append({"quantity": quantity, **row})
        self._say(
            f"  {quantity}: {value:.5g}"
            + f" ± {error or 0:.2g}" * bool(error)
            + f" (published {published})" * bool(published)
        )

    @contextmanager
    def figure(self, name: str, rows: int, columns: int) -> Iterator[Any]:
        """A flat array of axes, which become NAME.png."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(3.6 * columns, 2.9 * rows), dpi=80, layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        shown = {()}
        for axes in figure.axes:
            if (labels := tuple(axes.get_legend_handles_labels()[1])) not in shown:
                shown.add(labels)
                axes.legend(frameon=False, fontsize="small")
        if self.comm.rank == 0:
            figure.savefig(self.out / f"{name}.png", metadata={"Software": None})

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, hpccg.HpccgError):
            self._say(f"error: {error}")
            self.comm.sum(0)  # or the launcher may end rank 0 before it has spoken
            sys.exit(2 if isinstance(error, hpccg.InputError) else 1)
        if error is None and self.comm.rank == 0:
            (self.out / "results.json").write_text(json.dumps({"rows": self._rows}, indent=1) + "\n")
            print(self.out / "results.json")
