"""Packets sent across a lab to measure it: numbered streams, pings and TCP."""
