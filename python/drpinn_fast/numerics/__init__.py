"""The numerical methods that the solvers share. Nothing here knows of inclusions."""
