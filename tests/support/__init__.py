"""What the tests share: references, systems, peers and ways to run the command."""
