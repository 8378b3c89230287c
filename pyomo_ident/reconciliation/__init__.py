"""Data reconciliation: the best value of every quantity, and the meters that are faulty."""
