"""Read an OpenDSS script, without writing a file or touching the caller's own circuit."""

from rdm_pyomo.formats.opendss.isolation import read_opendss

__all__ = ["read_opendss"]
