"""The fitters of conservative forces: force matching, the mean force and Boltzmann inversion."""
