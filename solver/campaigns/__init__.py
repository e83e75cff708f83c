"""Finding coordinated accounts. The entry point is `search.find_campaigns`."""
