"""A bulk call in chunks: kept in memory or in a store, and computed here or on a cluster."""
