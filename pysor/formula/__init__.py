"""R formula text to design matrix."""
