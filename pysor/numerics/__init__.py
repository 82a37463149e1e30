"""What makes the method fast and safe: bases, row blocks, quadrature, caches and the solver.

Arrays go in, and frozen dataclasses come out. Rows are sorted by subject and position.
Matrices are stored transposed, as (columns, rows).
"""
