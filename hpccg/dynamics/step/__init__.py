"""A time step as a list of stages, to which each part of a run adds its own."""
