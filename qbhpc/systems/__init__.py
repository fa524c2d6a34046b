"""The distributed full system and the dense reduced model. Private."""
