"""The `stillwell` command. Heavy libraries are imported inside each command, so --help is instant."""
