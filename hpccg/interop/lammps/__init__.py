"""A model as an input of LAMMPS."""
