"""Every error that fieldmesh raises on purpose."""


class FieldmeshError(Exception):
    """The root of the tree. The text is written for the user and names the cause."""


class InputError(FieldmeshError, ValueError):
    """A file, setting or argument is wrong. Trying again will not help. Exit status 2."""


class LimitError(InputError):
    """The input is past one of the limits in `fieldmesh.model.limits`."""


class RunError(FieldmeshError):
    """The input was accepted, but the network gave no answer. Exit status 1."""


class PeerError(FieldmeshError):
    """A peer misbehaved. It costs one message or one connection, never the node."""
