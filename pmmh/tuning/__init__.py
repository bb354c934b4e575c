"""All that "auto" decides. A poor choice here costs time, and cannot change the target."""
