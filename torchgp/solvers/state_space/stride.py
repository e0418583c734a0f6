"""How often states are kept."""


def stride_for(size: int) -> int:
    """The rows between two kept states, a power of two. Their matrices then take about as much memory as the factor."""
    return 8 if size <= 4 else 16 if size <= 16 else 64
