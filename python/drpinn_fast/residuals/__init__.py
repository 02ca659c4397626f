"""How far a rate is from being admissible: the distance residual and the graph residual."""
