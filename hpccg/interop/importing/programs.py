"""Run another simulation program, from a rank of a job that `mpiexec` may have started."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpccg.errors import InputError

# A program that is built with MPI would take itself for one of our ranks if it saw these.
_OF_THE_LAUNCHER = ("OMPI_", "PMIX_", "PMI_", "HYDRA_", "HYDI_", "MPIR_CVAR_", "MV2_COMM_", "PRTE_", "ORTE_", "SLURM_")
_OF_THE_USER = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_pml", "OMPI_MCA_btl")


def environment_without_launcher() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_OF_THE_USER) or not name.startswith(_OF_THE_LAUNCHER)
    }


def run_program(
    command: Sequence[str | Path], folder: Path, variables: Mapping[str, str] | None = None, answers: str = ""
) -> subprocess.CompletedProcess[str]:
    """Run it in `folder`, with further environment variables and this input. `stdout` has both of its streams."""
    try:
        return subprocess.run(
            list(map(str, command)),
            cwd=folder,
            env=environment_without_launcher() | dict(variables or {}),
            input=answers,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}. Check its path and its permissions.") from None
