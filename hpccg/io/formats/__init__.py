"""Files of particles: other programs' formats, and H5MD trajectories."""
