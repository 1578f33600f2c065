"""Layer 3: families of densities, each with its flow and its update."""
