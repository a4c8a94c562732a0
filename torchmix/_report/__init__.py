"""One HTML page that shows a clustering, and opens offline."""

from .page import report

__all__ = ["report"]
