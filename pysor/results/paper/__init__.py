"""The parts of a paper: Table 1, the flow, the methods paragraph and the report, and what each may show."""
