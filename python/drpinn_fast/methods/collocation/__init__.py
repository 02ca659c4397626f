"""Direct collocation for the control and the fitting of an ordinary inclusion."""
