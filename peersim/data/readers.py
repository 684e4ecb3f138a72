from peersim.readers import Dataset, as_term, label_text, load  # noqa: F401  # MOVED
