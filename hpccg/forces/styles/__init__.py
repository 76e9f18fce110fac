"""The functional forms of the common force fields. docs/forces.md lists them."""
