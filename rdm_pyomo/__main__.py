import sys

from rdm_pyomo.cli import main

if __name__ == "__main__":
    sys.exit(main())
