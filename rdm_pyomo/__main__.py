import sys

from rdm_pyomo.cli import command

if __name__ == "__main__":
    sys.exit(command())
