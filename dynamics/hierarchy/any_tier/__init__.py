"""How the rule is stored and inverted for any depth and any size of device."""
