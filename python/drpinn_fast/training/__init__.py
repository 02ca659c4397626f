"""Networks, ansatzes, samplers, optimizers, the training loop, and the checks on its result."""
