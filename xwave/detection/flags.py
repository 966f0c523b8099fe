"""The bits of a catalogue's `flags`."""

import enum


class Flag(enum.IntFlag):
    """What may be wrong with a source. A catalogue's ``flags`` is the sum of those that apply.

    Examples
    --------
    >>> import xwave
    >>> xwave.Flag(6)
    <Flag.GAP|BLENDED: 6>
    """

    EDGE = 1  #: It lies within 3σ of the image's edge.
    GAP = 2  #: It lies within 3σ of a gap.
    BLENDED = 4  #: It touches another source.
    SATURATED = 8  #: Its top is flat, or above the stated saturation.
    POOR_FIT = 16  #: Its model misses much of it, or its error exceeds its flux.
