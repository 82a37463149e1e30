"""A live R process, its set-up, and the comparison of its answer with pysor's."""
