from peersim.sample.frames import as_frame, label_columns  # noqa: F401  # MOVED
