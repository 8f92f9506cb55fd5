"""The tables of a site file that concern its operators rather than its control."""

from controller.site.sections import Section


class Operations(Section):
    """The base of `Site`."""
