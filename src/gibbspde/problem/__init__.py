"""What is to be inferred, and from which data."""

from gibbspde.problem.definition import Problem

__all__ = ["Problem"]
