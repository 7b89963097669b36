"""How many animals a release needs."""
