import sys

from pyomo_ident.cli import main

if __name__ == "__main__":
    sys.exit(main())
