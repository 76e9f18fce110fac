"""Integration, thermostats and minimisation."""
