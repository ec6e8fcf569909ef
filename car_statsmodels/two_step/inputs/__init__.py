"""A call's arguments, parsed and checked."""
