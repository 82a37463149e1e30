"""The method of the paper, one equation to a function. docs/architecture.md maps each to its place."""
