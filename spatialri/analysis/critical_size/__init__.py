"""The critical patch size and the critical nucleus, of a strip or a disc on uniform ground."""
