"""The geometry of a matrix's columns: rank, angles, and which columns are tied."""
