"""The planes and the leaves that every page shows, and their data."""
