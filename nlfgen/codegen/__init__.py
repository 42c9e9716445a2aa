"""From expressions to C: the scalar graph, its printer, and the templates."""
