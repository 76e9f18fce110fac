"""Ranks, collective errors, the domain grid and the halo."""
