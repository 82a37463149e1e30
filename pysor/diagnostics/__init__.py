"""Checks of a fit's assumptions, and its sensitivity to the sampling ratio. Nothing here prints or draws."""
