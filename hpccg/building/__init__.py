"""Larger systems and longer chains from a fitted model."""
