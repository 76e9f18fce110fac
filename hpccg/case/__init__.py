"""From a TOML case file to objects."""
