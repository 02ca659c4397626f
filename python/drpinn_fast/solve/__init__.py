"""`solve`, which picks a method once, with what it takes and what it returns."""
