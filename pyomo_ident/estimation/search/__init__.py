"""Global search, for fits that have several minima."""
