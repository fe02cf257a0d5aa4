"""The pipeline, written once. Each step is a function of the last one's result, its options and a mapper.

A step stores nothing: `stages/` adds that, and `api/steps.py` lets a user call the steps one at a time.
"""
