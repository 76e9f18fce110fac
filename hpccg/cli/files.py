"""The commands that take a particle file."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from hpccg.cli.printing import print_answer
from hpccg.errors import InputError
from hpccg.io.formats.reading import FrameReader, count_frames, format_suffix, read_frame
from hpccg.io.formats.writing import DATA_SUFFIXES, require_writable_format, write_frames
from hpccg.parallel.launch import world
from hpccg.parallel.messages import Progress, log
from hpccg.parallel.tables import smallest
from hpccg.system.system import System


def info(file: Path, as_json: bool) -> None:
    """Say what a particle file holds, in its own units."""
    comm = world()
    reader = FrameReader(comm, file, convert=False)
    first = read_frame(reader, 0)
    particles = first.particles
    lowest = particles["id"] == smallest(comm, particles["id"])
    print_answer(
        {
            "particles": first.size,
            "frames": count_frames(comm, file),
            "bonds": first.count_terms("bonds"),
            "types": first.types,
            "box": first.box.lengths.tolist(),
            "tilt": first.box.tilt.tolist(),
            "first_position": comm.sum(particles["position"][lowest].sum(axis=0)).tolist(),
            "has_velocities": "velocity" in particles,
            "has_forces": "force" in particles,
            "length_unit": reader.header.length_unit,
        },
        as_json,
    )


def convert(source: Path, target: Path, frame: int | None, units: str | None, file_units: str | None) -> None:
    """Convert between particle formats, at full precision."""
    require_writable_format(target)
    if source.resolve() == target.resolve():
        raise InputError(f"{target} is the file that is being read. Choose another name.")
    reader = FrameReader(world(), source, units, file_units=file_units)
    frames = reader.frames() if frame is None else iter([read_frame(reader, frame)])
    first = next(frames)
    with Progress(source.name, 0.0, 1.0) as progress:

        def with_progress() -> Iterator[System]:
            for each in itertools.chain([first], frames):
                progress.update(reader.header.share)
                yield each

        write_frames(with_progress(), target, with_units=bool(units or reader.header.units))
    if frame is None and format_suffix(target) in DATA_SUFFIXES and reader.advance():
        log.warning(
            "a data file holds one frame, so %s has the first. --frame chooses another, and -1 is the last.", target
        )
