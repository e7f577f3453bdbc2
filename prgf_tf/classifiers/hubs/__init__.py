"""Models that are downloaded by name."""
