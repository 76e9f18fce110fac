"""The hpccg command."""
