"""Bytes: the FCP header, IP, ICMP, bursts of segments, and Noise."""
