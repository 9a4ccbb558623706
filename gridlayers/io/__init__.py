"""Reading grids from other tools' files, and handing them back."""
