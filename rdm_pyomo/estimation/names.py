"""The methods by name. This imports none of them, so that `--help` stays quick."""

from typing import NamedTuple

from rdm_pyomo.errors import InputError


class Method(NamedTuple):
    """Where a method's contractor is, and what it can be asked to do."""

    contractor: str  # module:class, within `methods`
    summary: str
    guaranteed: bool = True
    published_prior: bool = False
    has_lp: bool = False  # so that a user can add constraints to it
    takes_parameters: bool = False  # uncertain impedances and taps
    tolerant: str | None = None  # its contractor for when some meters may be wrong
    starts_from: str | None = None  # the method whose bounds it improves on


METHODS = {
    "rdm": Method(
        "rdm.contractor:RdmContractor",
        "the condensed LP contractor",
        has_lp=True,
        takes_parameters=True,
        tolerant="rdm.tolerant:TolerantContractor",
    ),
    "paper": Method(
        "paper.contractor:PaperContractor",
        "the LP contractor as published; slow",
        published_prior=True,
        has_lp=True,
        takes_parameters=True,
    ),
    "icp": Method("icp.contractor:IcpContractor", "interval constraint propagation"),
    "mko": Method("mko.contractor:MkoContractor", "the modified Krawczyk operator", takes_parameters=True),
    "opt": Method(
        "opt.contractor:OptContractor",
        "local nonlinear optimisation; not guaranteed",
        guaranteed=False,
        starts_from="icp",
    ),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"unknown method '{name}'; use one of {', '.join(METHODS)}")
    return METHODS[name]
