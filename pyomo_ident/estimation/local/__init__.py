"""Finding one local minimum, by Levenberg-Marquardt and IPOPT."""
