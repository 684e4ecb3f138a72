"""`peersim example-data`."""


def example_data() -> None:
    """Print a synthetic field experiment as CSV."""
    from peersim.data import example

    print(example.example_data().to_csv(index=False, lineterminator="\n"), end="")
