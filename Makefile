.PHONY: setup demo test test-long lint bench test-slurm

export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Let Open MPI run as root, as in a container, and on more ranks than there are cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

# The further numbers of ranks of `make test-long`. They run the tests with such words in their names, and the last one
# also those of the engine. `COMPARISONS=` runs all on each.
TEST_RANKS ?= 3 4
COMPARISONS ?= rank or however or side_by_side or share or csg_map
ENGINE := engine or boxes or rigid or electrostatics or restart
# The most ranks on which the tests marked `costly` or `long` are repeated.
COSTLY_RANKS ?= 2

setup: .venv/ready

.venv/ready: pyproject.toml tools/setup.sh
	tools/setup.sh
	.venv/bin/hpccg doctor
	touch $@

# LAMMPS brings its own MPI, so it gets a venv of its own.
.venv-lammps/ready: | .venv/ready
	{ .venv/bin/python -m venv .venv-lammps && .venv-lammps/bin/pip install --quiet 'lammps[mpi]' && touch $@; } || \
	    echo "LAMMPS could not be installed, so the comparisons with it will be skipped."

demo: setup
	.venv/bin/hpccg example stars --out demo --overwrite
	@if command -v mpiexec >/dev/null; then launch="mpiexec -n 2"; else echo "No mpiexec: running on one process."; fi; \
	    set -x; $$launch .venv/bin/hpccg coarsen demo/case.toml --out demo --overwrite

# The tests start many small jobs on one node, so Open MPI need not look for a network.
test test-long: export OMPI_MCA_pml := ob1
HAS_MPIEXEC = command -v mpiexec >/dev/null || { echo "No mpiexec: the tests on several ranks are skipped."; exit; }
SIDE_BY_SIDE = .venv/bin/pytest -q -n 2 --dist worksteal

test: setup .venv-lammps/ready
	$(SIDE_BY_SIDE) -m "not long and not alone"
	@$(HAS_MPIEXEC); echo "On 2 ranks:"; \
	    mpiexec -n 2 .venv/bin/pytest -q --with-mpi -m "not serial and not costly and not long"

test-long: setup .venv-lammps/ready
	$(SIDE_BY_SIDE) -m "long and not alone"
	.venv/bin/pytest -q -m alone
	@$(HAS_MPIEXEC); echo "On 2 ranks:"; mpiexec -n 2 .venv/bin/pytest -q --with-mpi -m "not serial and (costly or long)"
	@$(HAS_MPIEXEC); for ranks in $(TEST_RANKS); do \
	    chosen="not serial"; [ $$ranks -le $(COSTLY_RANKS) ] || chosen="$$chosen and not costly and not long"; \
	    names="$(COMPARISONS)"; [ $$ranks != $(lastword $(TEST_RANKS)) ] || names="$${names:+$$names or $(ENGINE)}"; \
	    echo "On $$ranks ranks:"; mpiexec -n $$ranks .venv/bin/pytest -q --with-mpi -m "$$chosen" -k "$$names" || exit; \
	done

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

BENCHMARKS ?= speed gromacs_lj water gle path_integral force_matching votca_chains analysis voronoi \
    temperature_field checkpoint scaling messages

bench: setup .venv-lammps/ready
	.venv/bin/pip install --quiet --editable '.[peers]' "$$(.venv/bin/pip list --format freeze | grep '^numpy==')"
	for name in $(BENCHMARKS); do .venv/bin/python benchmarks/$$name.py || exit; done

test-slurm: setup
	tests/slurm/run.sh
