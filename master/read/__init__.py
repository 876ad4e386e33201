"""Reading: configuration and the cards' state, as one caller may see them."""
