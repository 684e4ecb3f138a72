from peersim.sample.frames import checksum  # noqa: F401  # MOVED
