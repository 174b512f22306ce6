PlaceTiles = None
