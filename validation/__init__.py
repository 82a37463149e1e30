"""The evidence behind the docs. It runs from a checkout, as `python -m validation`, and is not installed."""
