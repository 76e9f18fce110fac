"""Pair and bond forces."""
