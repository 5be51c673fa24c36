"""What older editions do differently. It is frozen: recordings in tests/released hold it so.

Each table maps one of today's classes or functions to the stand-in that is called in its place.
"""

from hwlink.edition import Edition

FIRST = Edition(
    1,
    {},
)
EARLIER = {each.number: each for each in (FIRST,)}
