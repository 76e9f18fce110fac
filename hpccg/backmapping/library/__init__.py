"""The library of fragments: what a fine run keeps of itself, and its files."""
