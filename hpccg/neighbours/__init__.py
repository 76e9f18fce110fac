"""Domains and their cluster-pair lists."""
