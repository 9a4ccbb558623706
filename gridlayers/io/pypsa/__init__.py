"""PyPSA networks, in and out. PyPSA itself is imported only when one is read or written."""
