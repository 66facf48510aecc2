"""The viewer's interactive tools."""
