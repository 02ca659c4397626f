"""The paper's method: a tanh network in an ansatz, trained on its residual."""
