"""Profile likelihood: each parameter's interval, and the joint region of two."""
