"""The names of a frame's further bands, by which a start finds them again in any map."""


def pure_band(species: str) -> str:
    """With hybrids, the band with the species' bare name is its ancestry."""
    return f"{species} (pure)"


def trait_band(trait: str, species: str) -> str:
    return f"{trait} of {species}"
