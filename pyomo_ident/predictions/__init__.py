"""The uncertainty of predictions, what fixed parameters hide of it, and what to measure next."""
