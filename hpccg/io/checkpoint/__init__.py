"""Checkpoints: their files, when they are written, and what a restart may not change."""
