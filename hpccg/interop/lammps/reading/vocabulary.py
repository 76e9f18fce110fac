"""What each command of LAMMPS is to an import. Whatever is not listed here is refused."""

FAMILIES = ("pair", "bond", "angle", "dihedral", "improper")
ATOM_STYLES = ("atomic", "charge", "bond", "angle", "molecular", "full")

# These only write, measure, or tune the speed. LAMMPS is never given them.
OUTPUT = {
    *("dump", "dump_modify", "undump", "restart", "write_dump", "write_coeff", "write_molecule", "log", "echo"),
    *("thermo_style", "thermo_modify", "info", "timer", "compute_modify", "group2ndx", "dihedral_write"),
    *("balance", "comm_style", "package", "processors", "suffix"),
}
# These write a file that the script may read back, so LAMMPS writes it in the scratch folder. By the file's position.
WRITERS = {"write_data": 0, "write_restart": 0, "pair_write": 6, "bond_write": 4, "angle_write": 2}
# These only tune LAMMPS.
TUNING = {"neighbor", "neigh_modify", "comm_modify", "atom_modify", "newton", "box", "min_style", "min_modify"}
# These make or change the atoms. The import takes what comes of them.
BUILDING = {
    *("units", "dimension", "boundary", "atom_style", "read_data", "read_restart", "read_dump", "molecule"),
    *("create_box", "create_atoms", "create_bonds", "delete_atoms", "delete_bonds", "displace_atoms", "replicate"),
    *("change_box", "set", "mass", "velocity", "reset_atoms", "reset_atom_ids", "reset_mol_ids", "reset_ids"),
}
# These change nothing by themselves, and so may come at any time.
DEFINITIONS = {"group", "region", "lattice", "labelmap", "timestep", "reset_timestep"}
FORCE_FIELD = {
    *(f"{family}_{part}" for family in FAMILIES for part in ("style", "coeff")),
    *("pair_modify", "special_bonds", "dielectric", "kspace_style", "kspace_modify"),
}
# These name files among their arguments.
READERS = {"read_data", "read_restart", "read_dump", "molecule", "variable", "fix", *FORCE_FIELD}
HARMLESS_SHELL = ("mkdir", "rmdir", "rm", "echo", "date", "ls", "pwd", "hostname")

OUTPUT_FIXES = {
    *("ave/atom", "ave/chunk", "ave/correlate", "ave/correlate/long", "ave/grid", "ave/histo", "ave/histo/weight"),
    *("ave/moments", "ave/time", "print", "vector", "store/force", "store/state", "balance", "tune/kspace"),
}
WALL_FIXES = {
    "wall/lj93": "9-3",
    "wall/lj126": "12-6",
    "wall/lj1043": "10-4-3",
    "wall/harmonic": "harmonic",
    "wall/morse": "morse",
}
FORCE_FIXES = {*WALL_FIXES, "cmap", "spring/self"}  # they are part of the potential energy
CONSTRAINT_FIXES = {"shake", "rattle"}
MINIMIZER_FIXES = {"box/relax", "setforce", "enforce2d", "shake"}  # LAMMPS has them while it minimises
INTEGRATOR_FIXES = {"nve", "nve/limit", "nvt", "npt", "nph"}
THERMOSTAT_FIXES = {"langevin", "temp/berendsen", "temp/csvr", "temp/csld", "temp/rescale"}
DRIFT_FIXES = {"momentum", "recenter"}
IDLE_IN_MINIMIZER = {
    *INTEGRATOR_FIXES,
    *THERMOSTAT_FIXES,
    *DRIFT_FIXES,
    *("press/berendsen", "rattle", "wall/reflect", "halt"),
}
