"""The classical solution of a parabolic inclusion, by finite elements and BDF2."""
