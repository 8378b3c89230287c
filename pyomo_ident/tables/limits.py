"""Sizes past which data are refused before they can exhaust the memory."""

from pyomo_ident.errors import DataError

LIMITS = {
    "rows": 1_000_000,
    "columns": 16_384,
    "cells": 20_000_000,
    "bytes": 250_000_000,
    "files": 10_000,
}


def check_size(source: str, **sizes: int) -> None:
    """Raise `DataError` if any of the sizes, named as in `LIMITS`, is past its limit."""
    for what, size in sizes.items():
        if size > LIMITS[what]:
            raise DataError(
                f"{source}: more than {LIMITS[what]:,} {what}, which is the limit. "
                "Thin or average the samples, and keep only what the problem uses."
            )
