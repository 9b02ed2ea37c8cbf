"""Which setting would follow a message whose length has changed, or whose code is new."""

from nsebus.base.settings import Source
from nsebus.base.settings.layouts import last_field


def suggest_setting(name: str, source: Source, label: str, data_length: int) -> str | None:
    """A table for `nsebus.toml`, or None if the source already follows such a message.

    A length cannot tell where bytes were added, so this is the simplest change that fits, not a finding.
    `data_length` leaves out a batch message's header and trailer, and is the whole of a Snapshot record.
    """
    kind = source.message_types.get(label)
    if kind and (kind.is_ignored or data_length in kind.layouts):
        return None
    table = _table(name, label)
    if kind is None:
        alike = _alike(source, data_length)
        return f'{table}\nlike = "{alike[0]}"' if alike else f"{table}\nignore = true"
    like = "" if kind.specified_as == label else f'like = "{kind.specified_as}"\n'
    skip = _skip_at_end(source, label, data_length)
    if skip:
        return f"{table}\n{like}{skip}"
    return f"{table}\n{like}# widths = {{ FIELD = BYTES }}, for each field that has shrunk"


def length_remedy(name: str, source: Source, label: str, data_length: int) -> str:
    """The end of a dead letter's explanation, for a known message of an unknown length."""
    table = _table(name, label)
    skip = _skip_at_end(source, label, data_length)
    if skip:
        return (
            f"if NSE has added bytes at its end, set {skip} under {table}; "
            "if they are elsewhere, name the field before them instead, or give a field's new size in widths"
        )
    return f"if NSE has shortened it, set widths = {{ FIELD = BYTES }} under {table}"


def code_remedy(name: str, source: Source, label: str, data_length: int | None) -> str:
    """The end of a dead letter's explanation, for an unknown code."""
    alike = _alike(source, data_length or 0)
    model, code = (" or ".join(alike), alike[0]) if alike else ("a known message", "CODE")
    return (
        f'if it has the layout of {model}, set like = "{code}" under {_table(name, label)}; '
        "to pass over it, set ignore = true there"
    )


def _table(name: str, label: str) -> str:
    return f"[sources.{name}.messages.{label}]"


def _alike(source: Source, data_length: int) -> list[str]:
    """The specified messages of that length, with a pre-open's last. A byte or none is no evidence."""
    types = source.message_types
    layouts = {label: types[label].layouts.get(data_length) for label in source.spec.messages}
    found = {label: layout for label, layout in layouts.items() if layout and data_length > 1}
    return sorted(found, key=lambda label: found[label].constants.get("pre_open") is True)


def _skip_at_end(source: Source, label: str, data_length: int) -> str | None:
    """It counts from the specification, so it takes the place of any change that the source has."""
    versions = source.spec.current_versions(source.message_types[label].specified_as)
    shorter = [layout for layout in versions if layout.size < data_length]
    if not shorter:
        return None
    return f"skip_after = {{ {last_field(shorter[-1])} = {data_length - shorter[-1].size} }}"
