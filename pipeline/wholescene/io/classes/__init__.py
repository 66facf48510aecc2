"""Classes as users give them: legends, and samples, references and class maps in any format."""
