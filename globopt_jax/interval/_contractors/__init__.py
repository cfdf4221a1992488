"""Methods that shrink or search boxes."""
