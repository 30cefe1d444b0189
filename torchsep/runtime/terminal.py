"""Text on its way to a terminal, which would obey the control characters in a name, a tag or a label."""

import re

# The controls, the line separators, and the marks that turn the direction of what follows.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(line: object) -> str:
    r"""With each control character spelled out, as in \x1b."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(line))
