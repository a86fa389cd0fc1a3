"""A result's policy: deciding, simulating and valuing states."""
