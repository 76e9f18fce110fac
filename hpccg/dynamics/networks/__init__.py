"""Constraints that tie together more atoms than one rank can be asked to solve."""
