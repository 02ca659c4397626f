"""Networks, their derivatives, and the trial functions that are built from them."""
