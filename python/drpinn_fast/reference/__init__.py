"""Classical solvers, against which the networks are checked."""
