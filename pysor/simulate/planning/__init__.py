"""Whom to sample and how many, from one large draw and with no replicates."""
