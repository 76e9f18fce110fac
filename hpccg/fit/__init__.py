"""Fitters, which improve a model from what was measured on its states, and the runner that they share."""
