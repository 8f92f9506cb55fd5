"""`stillwell schema`."""

import json


def schema() -> None:
    """Print the JSON Schema of the site file, for editors."""
    from controller.site.schema import site_schema

    print(json.dumps(site_schema(), indent=2))
