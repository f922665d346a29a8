"""The plain record of a fitted model, its predictions and its saved state."""
