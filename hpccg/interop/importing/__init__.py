"""What the importers of all programs share: the set-up, its notes, its case file and its check."""
