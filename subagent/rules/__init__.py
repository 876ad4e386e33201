"""The card's side of rules: reading parameters, and switching configuration on and off."""
