"""The [output] table, and the claim that a job lays on its folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpccg.case.case import Case
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.errors import InputError, whole
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.files import lock, refuse_to_overwrite, writing
from hpccg.io.formats.h5md_writer import TrajectoryWriter
from hpccg.io.output import OutputFile, ThermoLog
from hpccg.io.section import Section


@dataclass(frozen=True)
class Options:
    """What the command line says about a job."""

    out: Path = Path()
    restart: bool = False
    overwrite: bool = False
    walltime: float | None = None


class Outputs:
    """The writers and the checkpoint of a case. One with no checkpoint gets `spare`, which only a stop writes."""

    def __init__(self, case: Case, options: Options, spare: str) -> None:
        self._case, self._options, self.folder = case, options, options.out
        self.writers: dict[str, tuple[OutputFile, int]] = {}
        thermo, trajectory, checkpoint = (case.output.section(name) for name in ("thermo", "trajectory", "checkpoint"))
        if "thermo" in case.output.values:
            thermo.allow("file", "every")
            self.writers["thermo"] = (
                ThermoLog(self._path(thermo), with_volume=any(stage.barostat for stage in case.stages)),
                self._every(thermo),
            )
        if "trajectory" in case.output.values:
            arguments = trajectory.arguments(TrajectoryWriter, "file", "every", "overwrite")
            trajectory.allow("file", "every", *arguments)
            arguments.setdefault("triclinic", any(stage.tilts_box for stage in case.stages))
            quantum = [stage.thermostat for stage in case.stages if isinstance(stage.thermostat, PathIntegral)]
            beads = arguments.setdefault("beads", quantum[0].beads if quantum else 0)
            if beads and any(each.beads != beads for each in quantum):
                raise trajectory.error(
                    "the stages differ in their beads, so only the centroids can be written. Set beads = 0."
                )
            path = self._path(trajectory)
            if path.suffix.lower() not in (".h5md", ".h5", ".hdf5"):
                raise trajectory.error(
                    f"trajectories are written as H5MD, so {path.name} should end in .h5md. "
                    "`hpccg convert` makes other formats of it.",
                    "file",
                )
            with trajectory.blamed():
                writer = TrajectoryWriter(path, **arguments)
            writer.hbar = quantum[0].hbar if quantum else None
            self.writers["trajectory"] = writer, self._every(trajectory)
        checkpoint.allow("file", "every")
        asked = "checkpoint" in case.output.values
        self.checkpoint = Checkpoint(
            self._path(checkpoint) if asked else options.out / spare,
            self._every(checkpoint) if "every" in checkpoint.values else None,
            restart=options.restart,
            walltime=options.walltime,
        )
        self.checkpoint.at_end = asked

    def _path(self, table: Section) -> Path:
        name = table.get("file", str)
        if not Path(name).name:
            raise table.error(f"{table.name('file')} must name a file", "file")
        return self._options.out / Path(name).expanduser()

    def _every(self, table: Section) -> int:
        with table.blamed():
            return whole("every", table.get("every", int))

    def claim(self, others: Sequence[Path]) -> None:
        """Lock the folder, and make sure that these files and ours can be written with no loss. Collective."""
        out, comm = self._options.out, self._case.comm
        self._lock = lock(comm, out / ".hpccg.lock", f"the folder {out}")
        # Checkpoints first, so that a kill while they are removed leaves none that points into a missing file.
        paths = [
            self.checkpoint.previous,
            self.checkpoint.path,
            *others,
            *(writer.path for writer, _ in self.writers.values()),
        ]
        paths += [out / each.file for stage in self._case.stages for each in stage.measurements]
        comm.on_root(lambda: self._clear(paths))

    def _clear(self, paths: list[Path]) -> None:
        inputs, places = {path.resolve() for path in self._case.inputs}, [path.resolve() for path in paths]
        for path, place in zip(paths, places, strict=True):
            if place in inputs:
                raise InputError(
                    f"{path} is both an input and an output of this job. "
                    "Rename one, or choose another folder with --out."
                )
            if places.count(place) > 1 or path.is_dir():
                raise InputError(f"{path} is a folder, or is named for two outputs. Give each a file of its own.")
        for path in () if self._options.restart else paths:
            if not self._options.overwrite:
                refuse_to_overwrite(path)
            elif path.is_file():
                with writing(path):
                    path.unlink()
