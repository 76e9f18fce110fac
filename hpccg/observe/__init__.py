"""Accumulators: what is measured on a stream of frames."""
