"""Running the tiles of a grid on devices or a cluster, into memory or a store."""
