"""A model of what people choose. The entry point is `fitting.fit_relevance`."""
