"""Goes through a LAMMPS script with the user's own LAMMPS, and records what it asks for."""
