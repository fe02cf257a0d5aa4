"""The settings file: its tables, and how it is read."""
