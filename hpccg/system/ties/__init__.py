"""Ties between particles that are no force: massless sites and their parents, and distances to hold."""
