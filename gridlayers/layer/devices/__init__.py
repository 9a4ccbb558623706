"""One module per kind of device; each writes its equations into a Builder."""
