"""The report on a trained solution, and the measurements behind it."""
