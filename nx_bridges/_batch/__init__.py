"""Solve many sets of counts against one model, on threads or on a Dask cluster."""

from .many import solve_many

__all__ = ["solve_many"]
