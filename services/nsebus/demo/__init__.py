"""All five products on one machine, from the simulator to the rollups, with the totals checked."""
