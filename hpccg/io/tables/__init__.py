"""Files of functions: potentials, frictions, kernels, profiles and distributions."""
