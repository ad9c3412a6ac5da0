from predvar._core.whitening import Channels, Whitening

class TriangularWhitening(Whitening):
    def __init__(self, channels: Channels, shrinkage: float) -> None: ...
