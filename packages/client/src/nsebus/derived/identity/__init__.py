"""Names change and instruments do not: the links between names, and the closes that follow them."""
