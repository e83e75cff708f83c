"""What a fit is given: ids, ratings and their units."""
