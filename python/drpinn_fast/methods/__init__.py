"""The ways to solve a problem, a folder each. No method imports another."""
