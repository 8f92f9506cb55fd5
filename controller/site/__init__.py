"""Site file -> checked, frozen description in SI units."""
