"""Finds the channels whose numbers are printed more coarsely than their tolerance allows for.

The usual case is a register in whole kWh. Its rise over a quarter of an hour is then 0 or 1, whatever the
meter's accuracy, and the true rise may differ from that by a whole kWh.
"""

import numpy as np

from rdm_pyomo.formats.series.channels import Channel, Samples
from rdm_pyomo.grid.measurement import UNITS
from rdm_pyomo.wording import Assumption, Sentence

_LAST_DIGITS = 10.0 ** np.arange(3, -4, -1)  # the steps that are tried, coarsest first
_SAMPLED = 50
_FEWEST_WHOLE, _FEWEST_DECIMAL = 4, 12  # readings, to rule out that they are round by chance
_FEW_STEPS = 10


class ResolutionCheck:
    """Widens the tolerance of a coarse register, and warns of any other coarse channel."""

    def __init__(self) -> None:
        self._widened: list[str] = []
        self._too_fine: list[str] = []

    def check(self, channel: Channel, samples: Samples, is_register: bool) -> None:
        """This may widen `channel.absolute`. A tolerance of 0 says that numbers are exact, so it stays."""
        has_tolerance = channel.absolute or channel.percentage
        if not (channel.meter and has_tolerance and UNITS[channel.address.quantity]):
            return
        # This settles most channels, and is far quicker than looking at their readings.
        printed_step = 10.0**-channel.decimals * abs(channel.scale) * channel.multipliers[1]
        if channel.decimals and not channel.first_cell.endswith("0") and printed_step / 2 <= channel.absolute:
            return
        sampled = samples[:: 1 + len(samples) // _SAMPLED]
        printed = channel.as_printed(sampled)
        digit = _last_digit(printed, coarsest=_printed_kwh(channel) if is_register else 1.0)
        step = digit * abs(channel.scale) * channel.multipliers[1]
        if step / 2 <= channel.absolute:
            return
        sizes = np.abs(np.diff(samples.middles) if is_register else sampled.middles)
        typical = float(np.sort(sizes)[len(sizes) // 2]) if len(sizes) else 0.0
        is_evident = len(samples) >= (_FEWEST_WHOLE if digit >= 1 else _FEWEST_DECIMAL)
        # A number such as 1002.000 is round, but it is not printed coarsely.
        is_printed_so = not channel.decimals or digit <= 1.5 * 10.0**-channel.decimals
        is_coarse = not channel.absolute or is_evident or (digit >= 1 and typical < _FEW_STEPS * step)
        if is_register and is_printed_so and is_coarse:
            channel.absolute = step / 2
            self._widened.append(channel.meter)
        elif is_evident and step / 2 > channel.absolute + channel.percentage * typical and np.ptp(printed):
            self._too_fine.append(channel.meter)

    def assumptions(self) -> list[Assumption]:
        return Assumption.about(
            self._widened,
            "The register {} is printed more coarsely than its tolerance, so each rise may also be off by "
            "one unit of the last digit.",
        )

    def warnings(self) -> list[Sentence]:
        return Sentence.about(
            self._too_fine,
            "The tolerance of {} is finer than the last digit that its readings use. If they were rounded, "
            "add half of that digit to the tolerance, as in 1%+0.5.",
        )


def _printed_kwh(channel: Channel) -> float:
    """One kWh in the file's numbers, or 1 if that is less. A register in Wh may count in thousands."""
    assert channel.factors
    return max(1.0, 1.5 / (channel.factors[1] * abs(channel.scale)))


def _last_digit(printed: np.ndarray, coarsest: float) -> float:
    """The largest power of ten of which all the numbers are multiples; 0 if they have over three decimals."""
    ratios = printed / _LAST_DIGITS[:, None]
    is_multiple = np.abs(ratios - np.round(ratios)) <= 1e-12 * np.abs(ratios)
    return float(_LAST_DIGITS[is_multiple.all(axis=1) & (coarsest >= _LAST_DIGITS)].max(initial=0))
