"""R formula text to a model matrix."""
