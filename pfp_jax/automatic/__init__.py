"""From a model alone to its density: choosing the box, the resolution and the method."""
