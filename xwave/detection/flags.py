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
    SHARP = 32  #: It is sharper than the stars: a hot pixel, a cosmic ray or a bleed trail.
    TOO_LARGE = 64  #: It is larger than the scales searched, so its flux is incomplete.

    @property
    def ndim(self) -> int:
        """A flag is iterable, so without this pandas would refuse ``rows["flags"] & flag``."""
        return 0
