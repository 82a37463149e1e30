"""R's numbers without R: where the SOR package departs from the paper, and a copy of what it returns."""
