"""Many points of a parameter grid: on one core, all cores or a cluster, with a checkpoint."""
