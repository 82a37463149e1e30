"""R source in and out: a pasted script as a call to pysor, and a fit as R code."""
