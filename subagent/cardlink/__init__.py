"""The card's end of the card link."""
