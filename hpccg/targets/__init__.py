"""What a model is judged by, and the statistics of a verdict."""
