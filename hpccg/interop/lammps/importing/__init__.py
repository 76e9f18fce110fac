"""Turns what a LAMMPS script asks for into the system, the forces and the stages of a case."""
