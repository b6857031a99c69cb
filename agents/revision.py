"""Which releases compute alike."""

from ..model.settings import ModelSettings

LATEST = 2


def revision_for(settings: ModelSettings) -> int:
    """The revision of the algorithms that last changed what agents send or answer under this model."""
    kernel = settings.kernel
    given = None not in (kernel.family, kernel.variance, kernel.support, settings.noise.variance)
    return 1 if given else 2
