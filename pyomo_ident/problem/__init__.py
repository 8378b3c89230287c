"""What the user declares: the model, its parameters, the measurements and their noise."""
