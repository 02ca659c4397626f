"""The classical solution of an ordinary inclusion, by Radau IIA collocation."""
