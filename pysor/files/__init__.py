"""A file to a DataFrame. Each format gives its columns as they are stored; `columns.py` has the rules for all."""
