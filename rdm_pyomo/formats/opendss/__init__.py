"""Read an OpenDSS script, without writing a file or touching the caller's own circuit.

`reader` does the work in a child process. There, `script` follows the user's files and hands each command to
a private OpenDSS `engine`, with the help of `syntax`, `files` and `vetting`. `solver` runs the power flows.
Then `circuit` describes the solved circuit as a network, with one module for each family of elements.
"""

from rdm_pyomo.formats.opendss.reader import read_opendss

__all__ = ["read_opendss"]
