"""How one molecule is divided into sites. Each rank does this for the kinds of molecule that it holds."""
