"""An interior-point method for programs over many periods that a few variables link."""
