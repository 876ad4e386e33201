"""The one way in for every management protocol."""
