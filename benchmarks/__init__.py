"""Measurements of speed, size and coverage. Run each as ``python -m benchmarks.NAME``."""
