"""A linac as data: its leaves and limits, and the model of each of its beams."""
