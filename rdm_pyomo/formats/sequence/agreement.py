"""Our model of a network against the power flow of the tool that it came from."""

from rdm_pyomo.errors import InputError
from rdm_pyomo.formats.sequence.wires import Voltages
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.network import Network
from rdm_pyomo.grid.powerflow import power_flow, with_solution
from rdm_pyomo.grid.validation import check_network


def checked(network: Network, theirs: Voltages, tolerance: float, tool: str, file: str) -> Network:
    """The network with the tool's solution. It is refused if it means something else to us."""
    network = with_solution(network, theirs)
    check_network(network, file)
    try:
        equations = Equations(network)
        state = power_flow(equations)
    except InputError as error:
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None
    ours = {(node.bus, node.number): state[k] for node, k in equations.nodes.items()}
    gap, (bus, _) = max((abs(ours.get(node, 0) - theirs.get(node, 0)), node) for node in ours | theirs)
    if not gap <= tolerance:
        raise InputError(
            f"{file}: the network cannot be modelled exactly: at bus {bus} the voltage differs from "
            f"{tool}'s own by {gap:.1e} pu; look for an unusual element or option near that bus"
        )
    return network
