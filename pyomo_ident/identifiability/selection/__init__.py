"""Exact subset selection, with proof."""
