"""Back from sites to atoms."""
