"""A historian's or a meter system's own tables, and the tag map that says what their names mean."""
