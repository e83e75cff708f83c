"""A model of what people choose. The entry point is `training.fit_relevance`."""
