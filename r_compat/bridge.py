"""The R worker that `compare` uses, for scripts that run R code of their own."""

from r_compat.live.session import shared_session

__all__ = ["shared_session"]
