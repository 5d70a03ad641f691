"""From vectors to their change points, and the evidence for each."""
