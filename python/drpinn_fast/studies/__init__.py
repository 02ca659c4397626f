"""Campaigns of many runs, and the tables and figures of the paper."""
