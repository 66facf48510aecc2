"""`classify`: the user's own classes, from samples or from their own network."""
