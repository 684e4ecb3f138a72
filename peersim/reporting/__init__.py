"""From estimates to summaries, tables and the comparison with the published figures."""
