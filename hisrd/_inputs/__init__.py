"""Arguments as checked arrays: numbers, times, labels and the axes of a grid."""
