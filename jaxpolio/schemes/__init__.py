"""Time stepping: the schemes, the grid of steps, and the scan that runs a scheme over a grid."""
