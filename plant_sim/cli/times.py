"""Lengths of time on the command line."""

from controller.errors import UserError


def seconds(option: str, text: str, may_be_zero: bool = False) -> float:
    from controller.site.units import parse_quantity

    try:
        value = parse_quantity(text, "time").value
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None
    if value < 0 or not (value or may_be_zero):
        raise UserError(f'{option}: "{text}" must be more than zero, such as 24h')
    return value
