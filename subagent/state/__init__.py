"""The state that a card's modules give: asked for by path, or published."""
