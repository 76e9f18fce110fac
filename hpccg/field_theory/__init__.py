"""A pair potential as an integral over auxiliary fields."""
