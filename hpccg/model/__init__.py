"""A coarse-grained model: its terms, and the folder that it is saved in."""
