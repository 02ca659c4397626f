"""The file format of solutions and checkpoints."""
