"""What makes an error bar: finer grids, deeper tiers, warnings and the word on trust."""
