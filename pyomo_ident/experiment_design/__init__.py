"""Optimal design: the next experiments to run, and the sensors to buy."""
