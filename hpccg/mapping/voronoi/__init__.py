"""Sites that are the smoothed Voronoi cells of a fluid, and trade particles."""
