"""All that is about Kuersteiner, Prucha and Zeng's own study: its designs, tables and figures."""
