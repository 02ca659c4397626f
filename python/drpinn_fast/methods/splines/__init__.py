"""Least-squares collocation of a PDE in cubic B-splines, window by window in time."""
