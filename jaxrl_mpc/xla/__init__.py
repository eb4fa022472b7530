"""All that exists only for XLA: fusion, scalar expansion, small algebra, the compile cache."""
