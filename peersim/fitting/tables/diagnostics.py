from peersim.fitting.diagnostics import shape_notes as shape_notes  # MOVED
