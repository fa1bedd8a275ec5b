"""Private. Keyed random streams, block sums and the jackknife."""
