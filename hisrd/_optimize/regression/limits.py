"""Where the parameters of a built-in kernel are sought, on standardised data."""

# Length scales stay within these multiples of the data's extent. Beyond them the data could not tell them
# apart.
LENGTH_LIMITS = (1e-3, 1e2)
# σ stays within these multiples of the data's deviation.
SIGMA_LIMITS = (1e-4, 1e2)
# So does the noise, which cannot be much more than all of it.
NOISE_LIMITS = (1e-4, 3.0)
# The likelihood has local optima, so it is searched from a short, a middling and a long length scale.
FIRST_LENGTHS = (0.02, 0.1, 0.5)
# The noise starts at this share of the data's deviation.
FIRST_NOISE = 0.2
