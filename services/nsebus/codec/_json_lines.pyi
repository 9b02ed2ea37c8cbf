from nsebus.avro._rows import Step

class JsonReader:
    def __init__(self, plan: Step, first: bytes) -> None:
        """`plan` reads every field. `first` is a name and a value that go before them."""

    def read(self, value: bytes) -> str | None:
        """None for a record that is long or nested, or has bytes or a text that JSON escapes."""
