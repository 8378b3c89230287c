"""The options that settle how a file is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class DataFile:
    """One or several files of measurements, and how to read them."""

    path: PathLike | Sequence[PathLike] | Mapping[Any, PathLike]
