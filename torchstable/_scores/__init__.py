"""Scores: how one model's output and a threshold give a set.

`base` says what a score must do, and `labels` and `intervals` hold the scores of each task.
"""
