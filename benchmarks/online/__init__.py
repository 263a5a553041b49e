"""The online experiment of the paper, and the cost of a step."""
