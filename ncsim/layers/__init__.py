"""The base of all layers, and the source, the interleaver and the mapper."""
