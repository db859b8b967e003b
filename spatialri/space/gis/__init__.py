"""Maps with a place on the globe: reference systems, cropping, resampling and alignment."""
