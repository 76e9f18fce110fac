"""Boxes, particles, topology, units and builders."""
