"""A module's buffers: how they are laid out, saved, loaded and renumbered."""
