"""Which windings a RegControl moves, and by what steps."""

from collections import defaultdict

from rdm_pyomo.formats.opendss.element import tidy
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import TapChanger


def regulated_windings(engine: Engine) -> dict[str, set[int]]:
    """By transformer. A disabled control counts, since scripts disable them to freeze taps that do move."""
    windings = defaultdict(set)
    for _ in engine.each("regcontrol"):
        windings[engine.word("transformer")].add(int(engine.word("tapwinding")))
    return dict(windings)


def tap_changer(engine: Engine, winding: int) -> TapChanger | None:
    """That of a winding of the active transformer; None if it has no room to move."""
    engine.call("Transformers_Set_Wdg", winding)
    lowest, highest = (tidy(engine.call(f"Transformers_Get_{end}Tap")) for end in ("Min", "Max"))
    steps = engine.call("Transformers_Get_NumTaps")
    if steps < 1 or not 0 < lowest < highest:
        return None
    return TapChanger(tidy((highest - lowest) / steps), lowest, highest)
