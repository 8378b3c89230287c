"""Study files: a problem and the analyses to run on it, for the command line."""
