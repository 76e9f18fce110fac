"""The main job: map, fit, check and report."""
