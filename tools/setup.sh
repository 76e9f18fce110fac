#!/usr/bin/env bash
# Builds .venv: on Debian with the system's Open MPI, parallel HDF5 and PETSc, and elsewhere from PyPI alone.
set -euo pipefail
cd "$(dirname "$0")/.."

PACKAGES=(openmpi-bin libopenmpi-dev libhdf5-openmpi-dev python3-h5py-mpi python3-petsc4py-real python3-petsc4py
    python3-mpi4py python3-venv libopenblas-dev pkg-config)

is_new_enough() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

has_packages() {
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "${PACKAGES[@]}" 2>/dev/null | grep -cx installed)" = "${#PACKAGES[@]}" ]
}

debian_stack() {
    [ -z "${HPCCG_PLAIN_SETUP:-}" ] && command -v apt-get >/dev/null || return 1
    has_packages || tools/apt-install.sh "${PACKAGES[@]}" || return 1
    is_new_enough /usr/bin/python3
}

install_on_debian() {
    /usr/bin/python3 -m venv --system-site-packages .venv
    local site h5py numpy petsc
    site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # pip does not recognise Debian's h5py, and would put the serial wheel over it.
    h5py=$(dpkg-query -W -f '${source:Upstream-Version}' python3-h5py-mpi)
    mkdir -p "$site/h5py-$h5py.dist-info"
    printf 'Metadata-Version: 2.1\nName: h5py\nVersion: %s\n' "$h5py" >"$site/h5py-$h5py.dist-info/METADATA"
    # Debian's petsc4py is found only through PETSC_DIR.
    petsc=$(dpkg-query -L "$(dpkg-query -W -f '${Depends}' python3-petsc4py-real | grep -o 'python3-petsc4py-real[0-9.]*' | head -n 1)" |
        grep -m 1 '/dist-packages$')
    echo "$petsc" >"$site/debian_petsc4py.pth"
    # Debian's binaries need the major version of NumPy that they were built with.
    numpy=$(/usr/bin/python3 -c 'import numpy; print(numpy.__version__.split(".")[0])')
    .venv/bin/pip install --quiet --editable '.[test,lint]' "numpy==$numpy.*"
}

install_from_pypi() {
    echo "Debian's packages are not available, so hpccg will do without parallel HDF5 (rank 0 writes) and PETSc."
    local python
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
        is_new_enough "$python" && break
    done
    [ -n "$python" ] || { echo "hpccg needs Python 3.11 or later. Install one, or name it with PYTHON=..." >&2; exit 1; }
    "$python" -m venv .venv
    .venv/bin/pip install --quiet --editable '.[test,lint]'
    command -v mpiexec >/dev/null || .venv/bin/pip install --quiet mpich ||
        echo "No MPI library could be installed, so everything will run on one process."
}

if debian_stack; then install_on_debian; else install_from_pypi; fi
