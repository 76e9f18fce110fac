"""Force matching."""
