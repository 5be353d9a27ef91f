"""Transformers and regulators, with their taps as solved."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rdm_pyomo.formats.opendss.element import (
    SOLID_OHMS,
    Openings,
    Unsupported,
    admittance,
    agrees,
    terminals,
    tidy,
)
from rdm_pyomo.formats.opendss.engine import Engine
from rdm_pyomo.grid.network import Connection, TapChanger, Terminal, Transformer, Winding


class TransformerReader:
    """Reads the active transformer. A feeder has thousands of a few designs, so each is checked once."""

    def __init__(self, engine: Engine, frequency: float) -> None:
        self._engine, self._frequency = engine, frequency
        self._designs: dict[tuple[object, ...], Transformer] = {}
        self._regulated = _regulated_windings(engine)

    def transformer(self, name: str, opened: Openings) -> Transformer:
        engine = self._engine
        expected = admittance(engine)
        ratings = (engine.numbers("transformer", each) for each in ("kvs", "kvas", "taps", "%rs"))
        key = (expected.tobytes(), *map(tuple, ratings))
        ends = terminals(engine, opened)
        if key not in self._designs:
            design = self._design(ends)
            width = len(ends[0].nodes)
            used = [k * width + c for k, end in enumerate(design.terminals) for c in range(len(end.nodes))]
            if not agrees(design, self._frequency, expected[np.ix_(used, used)]):
                raise Unsupported("its admittance in OpenDSS is not what its ratings and impedances give")
            self._designs[key] = design
        design = self._designs[key]
        windings = (
            replace(
                winding,
                terminal=_first(end, len(winding.terminal.nodes)),
                changer=_tap_changer(engine, number) if number in self._regulated.get(name, ()) else None,
            )
            for number, (winding, end) in enumerate(zip(design.windings, ends, strict=True), 1)
        )
        return replace(design, name=name, windings=tuple(windings))

    def _design(self, ends: list[Terminal]) -> Transformer:
        engine = self._engine
        phases = engine.call("CktElement_Get_NumPhases")
        # Reactances are given at the transformer's own base frequency.
        stretch = self._frequency / engine.number("transformer", "basefreq")
        windings = [self._winding(number, end, phases, stretch) for number, end in enumerate(ends, 1)]
        windings[1] = replace(
            windings[1],
            no_load_loss_percent=tidy(engine.number("transformer", "%noloadloss")),
            magnetising_percent=tidy(engine.number("transformer", "%imag") / stretch),
        )
        if phases > 1 and self._delta_is_reversed(windings[0], windings[1]):
            windings = [
                replace(w, connection="delta_reversed") if w.connection == "delta" else w for w in windings
            ]
        x_percent = tuple(tidy(x * stretch) for x in engine.numbers("transformer", "xscarray"))
        ppm = tidy(engine.number("transformer", "ppm_antifloat"))
        return Transformer("", phases, tuple(windings), x_percent, ppm)

    def _winding(self, number: int, end: Terminal, phases: int, stretch: float) -> Winding:
        engine = self._engine
        engine.call("Transformers_Set_Wdg", number)
        kv, kva, r, tap = (tidy(engine.number("transformer", each)) for each in ("kv", "kva", "%r", "tap"))
        if min(kv, kva, tap) <= 0:
            raise Unsupported(f"the kV, kVA and tap of winding {number} must be greater than zero")
        connection: Connection = "delta" if engine.call("Transformers_Get_IsDelta") else "wye"
        ohms = complex(engine.call("Transformers_Get_Rneut"), engine.call("Transformers_Get_Xneut") * stretch)
        neutral = (ohms or complex(SOLID_OHMS)) if connection == "wye" and ohms.real >= 0 else None
        # OpenDSS gives a closed delta a spare conductor that is joined to nothing.
        count = phases if connection == "delta" and phases > 2 else phases + 1
        return Winding(_first(end, count), connection, kv, kva, r, tap, neutral_ohms=neutral)

    def _delta_is_reversed(self, first: Winding, second: Winding) -> bool:
        """OpenDSS turns its deltas so that the low side lags the high side by 30°, or leads if told to."""
        if first.connection == second.connection:
            return False
        high = first if first.kv >= second.kv else second
        leads = self._engine.word("leadlag") in ("lead", "euro")
        return leads == (high.connection == "wye")


def _first(terminal: Terminal, count: int) -> Terminal:
    return Terminal(terminal.bus, terminal.nodes[:count], tuple(k for k in terminal.open if k < count))


def _regulated_windings(engine: Engine) -> dict[str, set[int]]:
    """The numbers of the windings that a RegControl moves, by the transformer's name.

    A disabled control counts too, since scripts disable them to freeze taps that in truth do move.
    """
    windings = defaultdict(set)
    for _ in engine.each("regcontrol"):
        windings[engine.word("transformer")].add(int(engine.word("tapwinding")))
    return dict(windings)


def _tap_changer(engine: Engine, winding: int) -> TapChanger | None:
    """The tap changer of a winding of the active transformer, or None if it has no room to move."""
    engine.call("Transformers_Set_Wdg", winding)
    lowest, highest = (tidy(engine.call(f"Transformers_Get_{end}Tap")) for end in ("Min", "Max"))
    steps = engine.call("Transformers_Get_NumTaps")
    if steps < 1 or not 0 < lowest < highest:
        return None
    return TapChanger(tidy((highest - lowest) / steps), lowest, highest)
