"""A fine system at one state point: how it is planned, sampled and checked for steadiness."""
