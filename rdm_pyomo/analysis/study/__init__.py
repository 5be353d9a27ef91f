"""The paper's comparison of methods: a `plan`, seeded true `samples`, the `run`, and its `scores`."""
