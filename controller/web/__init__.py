"""The API, login and operator pages. They see the service through snapshots and commands."""
