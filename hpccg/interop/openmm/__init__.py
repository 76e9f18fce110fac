"""Imports a System of OpenMM, which is also the way in for AMBER, CHARMM and OpenFF."""
