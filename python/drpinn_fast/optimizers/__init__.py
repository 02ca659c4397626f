"""Optimizers and schedules. Nothing here knows of inclusions."""
