"""A PyPSA network as a grid."""
