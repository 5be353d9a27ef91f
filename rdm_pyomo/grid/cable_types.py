"""A factor that all the lines of one cable type share, so that it is one unknown for them all.

Its address has the element `linecode.NAME`. Only a calibration makes such rows: no table may give one.
"""

from rdm_pyomo.grid.network import Branch, Line, Source, element_name

CABLE_TYPE = "linecode"


def cable_type(line: Line) -> str:
    """The element that stands for the line's cable type."""
    return f"{CABLE_TYPE}.{line.code.name}"


def parameter_owners(element: Branch | Source) -> tuple[str, ...]:
    """The elements whose parameters apply to this one: itself, and for a line also its cable type."""
    own = element_name(element)
    return (own, cable_type(element)) if isinstance(element, Line) else (own,)
