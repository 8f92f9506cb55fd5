"""What `stillwell check` finds in a site, and its two forms: text and JSON."""
