"""The long run: attractors, their basins, and Lyapunov exponents."""
