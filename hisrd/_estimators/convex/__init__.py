"""Events with a convex constraint that is not affine."""
