"""The estimator: arrays in, frozen dataclasses out.

Rows are sorted by cluster and position. Designs are stored transposed, (columns, rows).
"""
