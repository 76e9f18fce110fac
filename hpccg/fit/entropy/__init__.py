"""Relative-entropy minimisation by Newton's method, for all the terms of a model and all its states at once."""
