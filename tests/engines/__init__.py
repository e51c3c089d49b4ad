"""Tests under a real systemd and in a real Docker engine. `make test-engines` runs them."""
