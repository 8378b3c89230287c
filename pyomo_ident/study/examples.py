"""The case studies that come with the package."""

import shutil
from pathlib import Path

from pyomo_ident.errors import StudyError, require_choice


def _folder() -> Path:
    """They lie inside an installed package, and beside one that runs from its source."""
    package = Path(__file__).parents[1]
    return next(f for f in (package / "flowsheets", package.parent / "flowsheets") if f.is_dir())


def examples() -> dict[str, str]:
    """Return each case study's name and its title."""
    return {
        study.parent.name: (study.parent / "README.md")
        .read_text("utf-8")
        .splitlines()[0]
        .lstrip("# ")
        for study in sorted(_folder().glob("*/study.toml"))
    }


def copy_example(name: str, destination: Path) -> None:
    """Copy a case study into a folder, which must not hold any of its files already."""
    require_choice("example", name, examples())
    files = [path for path in (_folder() / name).iterdir() if path.is_file()]
    for file in files:
        if (destination / file.name).exists():
            raise StudyError(f"{destination / file.name} exists already. Name another folder.")
    try:
        destination.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, destination / file.name)
    except OSError as error:
        raise StudyError(
            f"The example cannot be copied to {destination}: {error.strerror}."
        ) from None
