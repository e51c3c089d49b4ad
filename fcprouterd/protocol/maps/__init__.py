"""The maps that a router holds, and the tables that it builds from each."""
