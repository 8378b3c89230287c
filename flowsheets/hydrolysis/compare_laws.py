"""Fit the fourteen rate laws, and rank them."""

from pathlib import Path

import pyomo_ident as pi

FOLDER = Path(__file__).parent


def main() -> None:
    files = {law: "study.toml" if law == 3 else f"law{law:02}.toml" for law in range(1, 15)}
    fits = {law: pi.estimate(pi.load_study(FOLDER / file).problem) for law, file in files.items()}
    comparison = pi.compare(fits)
    print(comparison.summary())
    print(pi.adequacy(fits[comparison.best]).summary())
    print(pi.validate(fits[comparison.best]).summary())


if __name__ == "__main__":
    main()
