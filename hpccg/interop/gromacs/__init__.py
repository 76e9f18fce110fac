"""Import a set-up of GROMACS."""
