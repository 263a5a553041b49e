"""Choose or vote among sets that were made anywhere."""
