"""Recompute the results printed in the five sources, on both back ends.

The private modules beside this one hold the analyses, each a few lines on the public interface.
"""

from catfit.published._check import check

__all__ = ["check"]
