from nsebus.localstack.stack import stop_stack


def command() -> None:
    """Stop what `up` started. Topics and spools stay, for the next `up`."""
    print("Stopped." if stop_stack() else "Nothing was running.")
