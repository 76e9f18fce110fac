"""The commands about what is installed."""

from importlib import resources
from pathlib import Path

from hpccg.cli.printing import print_answer
from hpccg.compiled.cache import cache_folder, vector_instructions
from hpccg.errors import InputError, suggest
from hpccg.io import hdf5
from hpccg.io.files import write_text
from hpccg.parallel.launch import mpi_library, world
from hpccg.parallel.sparse import petsc_version
from hpccg.version import __version__


def example(name: str | None, out: Path, overwrite: bool) -> None:
    """List the packaged cases, or write one as DIR/case.toml."""
    files = sorted((resources.files("hpccg") / "examples").iterdir(), key=lambda file: file.name)
    cases = {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in files
        if file.name.endswith(".toml")
    }
    if name is None:
        print_answer({key: text.splitlines()[0].lstrip("# ") for key, text in cases.items()}, as_json=False)
        return
    if name not in cases:
        raise InputError(f"there is no example {name!r}. {suggest(name, cases)}")
    path = out / "case.toml"

    def write() -> None:
        if not overwrite and path.is_file() and path.read_bytes() != cases[name].encode():
            raise InputError(
                f"{path} holds another case. Replace it with --overwrite, or choose another folder with --out."
            )
        write_text(path, cases[name])

    world().on_root(write)
    print(path)


def doctor(as_json: bool) -> None:
    """Show the MPI library, parallel HDF5, PETSc and vector instructions in use."""
    mpi = mpi_library()
    parallel_hdf5 = bool(mpi) and hdf5.has_parallel_build()
    folder = cache_folder()
    print_answer(
        {
            "version": __version__,
            "mpi": mpi,
            "ranks": world().size,
            "parallel_hdf5": parallel_hdf5,
            "petsc": petsc_version(world()),
            "simd": vector_instructions(),
            "cache": folder and str(folder),
        },
        as_json,
    )
    if not as_json and not mpi:
        print("With no MPI library, hpccg runs on one process. The `mpich` extra brings one.")
    elif not as_json and not parallel_hdf5:
        print("Without parallel HDF5, rank 0 writes each rank's share in turn. The files are the same.")
