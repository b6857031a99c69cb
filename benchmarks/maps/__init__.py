"""How right the maps are, and what they cost: on real data, on generated fields, and over time."""
