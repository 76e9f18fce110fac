"""Particle files, tables, logs and checkpoints."""
