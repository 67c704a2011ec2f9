"""What the known formats share.

A format is given a `file.File`, cuts its text into `rows`, learns from `parameters` what an
agency's names and units mean, and hands each of its `timeseries` to `assembly`, which lays out
those that `selection` keeps.
"""
