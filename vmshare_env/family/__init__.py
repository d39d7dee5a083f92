"""The family of random markets. A released seed's market never changes."""
