"""Argument checks, atomic files and executors. They know nothing of inference."""
