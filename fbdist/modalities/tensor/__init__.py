"""The structure tensor: any scan in which fibres show as texture."""
