"""From fine particles to coarse-grained sites."""
