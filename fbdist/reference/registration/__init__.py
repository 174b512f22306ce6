"""What diffusion MRI, an atlas and another scan share: finding the transform, and carrying things across."""
