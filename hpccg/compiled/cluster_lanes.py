"""Lanes as wide as a cluster of particles, which is `C`, and depends on the CPU."""

from hpccg.compiled.cache import cluster_width
from hpccg.compiled.lanes import sources

C = cluster_width()
SHIFT = C.bit_length() - 1  # slot >> SHIFT is a slot's cluster
splat, load = sources(C)
