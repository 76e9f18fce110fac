"""Atoms for a frame of sites: their topology, their first positions and their relaxation."""
